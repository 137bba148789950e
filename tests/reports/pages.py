"""Doing to a subject's page what a reader does."""

from tests.browser import serious_violations


def drawn(page):
    page.evaluate("BW.drawAll()")
    return page


def switch(page, label, name):
    page.get_by_role("group", name=label).first.get_by_role("button", name=name, exact=True).click()
    drawn(page)


def chart(page, label):
    return page.locator(f'.chart[aria-label^="{label}"]').first


def titles(page, section="#run-0"):
    return page.locator(f"{section} figcaption > b").all_text_contents()


def verdicts(page):
    """The cells of each row of the first table."""
    return [
        [cell.strip() for cell in row.locator("td").all_inner_texts()]
        for row in page.locator("#verdicts tbody tr").all()
    ]


def point(target, across, down=0.5):
    """Move the mouse to a share of an element's width and height, and return the tooltip's lines."""
    page = target.page
    # A tooltip closes when the page scrolls, which the page hears of only with its next frame.
    target.evaluate(
        "(element) => (element.scrollIntoView({block: 'center'}),"
        " new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done))))"
    )
    box = target.bounding_box()
    page.mouse.move(box["x"] + across * box["width"], box["y"] + down * box["height"], steps=2)
    return tooltip(page)


def tooltip(page):
    return page.locator(".tooltip").text_content().splitlines()


def time_axes(page):
    """The distinct stretches of time that the first run's plots show."""
    ranges = page.evaluate("BW.runs[0].state.charts.map(({scales}) => [scales.x.min, scales.x.max])")
    assert len(ranges) >= 4
    return {tuple(pair) for pair in ranges}


def drag_to_zoom(page, first, last):
    plot = chart(page, "Before cleaning").locator(".u-over")
    point(plot, first)
    page.mouse.down()
    point(plot, last)
    page.mouse.up()


def assert_sound(page):
    """Every figure has paint on it, nothing is wider than the window, and axe-core has no serious complaint."""
    blank = drawn(page).evaluate(
        """() => [...document.querySelectorAll("canvas")].filter((canvas) => {
            const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
            const pixels = new Uint32Array(data.buffer);
            return pixels.every((pixel) => pixel === pixels[0]);
        }).map((canvas) => canvas.closest("[aria-label]").ariaLabel)"""
    )
    assert blank == []
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    assert not {"NaN", "undefined", "null", "None"} & set(page.locator("main").inner_text().split())
    assert serious_violations(page) == []
