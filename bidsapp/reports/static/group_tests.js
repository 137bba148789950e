// The statistic of each test of the group report: a matrix of edges, or one row of parcels.
"use strict";
BW.drawTest = (parent, { statistic, limit, step, values, marks, corrections, parcels, networks }) => {
  const MISSING = -32768;
  const [rows, columns] = values.shape;
  const groups = BW.groupsOf(networks);
  const at = (row, column) => row * columns + column;
  const read = (cell) => (values[cell] === MISSING ? NaN : values[cell] * step);
  const isMatrix = rows > 1;
  const shown = isMatrix ? "Below the diagonal every edge, and above it those that survive a correction." : "A column for each parcel.";
  const cellOf = (row, column) => at(isMatrix ? row : 0, column);
  const isSieved = (row, column) => (isMatrix ? column >= row : row === 1);
  BW.heatmap(BW.figure(parent, `${statistic}${networks.some(Boolean) ? " by network" : ""}`, `${shown} Grey is not tested.`), {
    label: `${statistic} of each ${isMatrix ? "edge" : "parcel"}`, rows: isMatrix ? rows : 2, columns, unit: statistic,
    ...(statistic === "t" ? { range: [-limit, limit] } : { range: [0, limit], scale: BW.ramp(...BW.ramps.diverging.stops.slice(4)) }),
    rowGroups: isMatrix ? groups : BW.groupsOf(["All", "Surviving"]), columnGroups: groups, height: isMatrix ? undefined : 52,
    value: (row, column) => (isSieved(row, column) && !marks[cellOf(row, column)] ? 0 : read(cellOf(row, column))),
    describe(row, column) {
      const cell = cellOf(row, column);
      const value = `${statistic} = ${BW.format(read(cell))}`;
      return [isMatrix && parcels[row], parcels[column], value, corrections[marks[cell] - 1]].filter(Boolean).join("\n");
    },
  });
};
