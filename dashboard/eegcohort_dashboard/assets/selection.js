// Turns a box drawn on a figure into a link whose cohort filter keeps the points that are lit, and no others.
// pages/explore.py says what each axis is.

const EDGE_PARTS = [200, 2e3, 2e4, 2e5]; // of the box's side: about a pixel, then finer where a point lies that near

function numbersOf(values) {
  return values.bdata ? new Float64Array(Uint8Array.from(atob(values.bdata), (byte) => byte.charCodeAt(0)).buffer) : values;
}

function drawnPoints(plot, litIds) {
  return plot.data.filter((trace) => trace.customdata).flatMap((trace) => {
    const [x, y] = [trace.x, trace.y].map(numbersOf);
    const common = { colours: trace.legendgroup, panels: trace.xaxis ?? "x" };
    return trace.customdata.map(([id], at) => ({ ...common, x: x[at], y: y[at], lit: litIds.has(id) }));
  });
}

// A part of a filter has a `key`, its `values` in a link, and a test of whether it `keeps` a point.

function categoryPart(key, codes, nameOf, lit) {
  const names = new Set(lit.map(nameOf));
  return { key, values: [...names].map((name) => codes[name]), keeps: (point) => names.has(nameOf(point)) };
}

// Each end is the roundest number within one of the `parts` of the box's side.
function rangePart({ key, within }, side, ends, isLog, parts) {
  const [from, to] = [Math.min(...ends), Math.max(...ends)];
  const [start, stop] = [from, to].map((end) => {
    const step = 10 ** Math.floor(Math.log10((isLog ? end * Math.log(to / from) : to - from) / parts));
    return Number((Math.round(end / step) * step).toPrecision(12));
  });
  const [low, high] = [Math.max(start, within[0] ?? -Infinity), Math.min(stop, within[1] ?? Infinity)];
  return { key, values: [`${low}${key === "age" ? "-" : ".."}${high}`], keeps: (point) => low <= point[side] && point[side] <= high };
}

// Ranges and categories keep a link short, and take in the points that a crowded figure leaves out. Null if none fit.
function partsOfBox(selection, plot, range, points) {
  if (!selection.x.key || !selection.y.key) return null;
  const lit = points.filter((point) => point.lit);
  const [panels, colours] = ["panels", "colours"].map((name) => {
    const { key, values } = selection[name] ?? {};
    return key ? [categoryPart(key, Object.fromEntries(values), (point) => point[name], lit)] : [];
  });
  const someHidden = plot.data.some((trace) => trace.visible === "legendonly");
  for (const parts of EDGE_PARTS) {
    const sides = Object.entries(range).map(([[side], ends]) => {
      const axis = selection[side];
      if (axis.levels) return categoryPart(axis.key, axis.levels, (point) => Math.round(point[side]), lit);
      return rangePart(axis, side, ends, plot.layout[`${side}axis`].type === "log", parts);
    });
    const tries = [...(someHidden ? [] : [[...sides, ...panels]]), [...sides, ...panels, ...colours]];
    const exact = tries.find((filter) => points.every((point) => point.lit === filter.every(({ keeps }) => keeps(point))));
    if (exact) return exact;
  }
  return null;
}

function offerFilter(element, plot, event) {
  element.querySelector(".ec-keep")?.remove();
  const ids = new Set(event?.points?.filter((point) => point.customdata).map((point) => point.customdata[0]));
  if (!element.selection || !event?.range || !ids.size) return;
  const parts = partsOfBox(element.selection, plot, event.range, drawnPoints(plot, ids)) ?? [{ key: "only", values: [...ids] }];
  const url = new URL(location.href);
  for (const { key, values } of parts) {
    url.searchParams.delete(unescaped(key));
    for (const value of values) url.searchParams.append(unescaped(key), unescaped(value));
  }
  const link = element.appendChild(make("a", { className: "ec-keep", href: url.href, textContent: "Filter to this selection" }));
  link.dataset.view = "";
}
