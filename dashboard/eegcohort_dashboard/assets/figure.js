// Draws a Plotly figure in the colours and type of the page around it.

const INK = "#1f2934"; // as in view/theme.py
const PAPER = "#fffffe";
const PALETTE = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#7E512D", "#9087FC"];
// The darkest colours of sites, age groups and warnings, lightened to stand out on a dark page.
const ON_DARK = {
  "#0072B2": "#2E86E0", "#7E512D": "#A06B42", "#AB0975": "#D02C98", "#99365A": "#B8507A",
  "#31688E": "#4F8FC0", "#8E2F9E": "#B955CB", "#D1412C": "#EE6450",
};
const MOST_SVG_POINTS = 6000;
const LARGEST_PLAIN_TYPE = 17;
const TALLEST_TO_FIT = 520;

function lookOf(element) {
  const style = getComputedStyle(element);
  let paper = "rgb(255, 255, 255)";
  for (let parent = element; parent; parent = parent.parentElement) {
    const colour = getComputedStyle(parent).backgroundColor;
    if (colour.startsWith("rgb(")) {
      paper = colour;
      break;
    }
  }
  const size = parseFloat(style.fontSize);
  return { ink: style.color, paper, family: style.fontFamily, size, width: element.clientWidth, room: roomInTalk(element) };
}

// In a talk, a figure that starts high on the first screen ends on it. Others, and long lists, take what they need.
function roomInTalk(element) {
  if (!document.querySelector(".ec-talk [data-key]") || element.exhibit.height > TALLEST_TO_FIT) return null;
  const top = element.getBoundingClientRect().top + document.querySelector("[data-testid=stMain]").scrollTop;
  return top < 0.55 * innerHeight ? 10 * Math.floor((innerHeight - top) / 10) : null;
}

function template({ ink, paper, family, size, width }, spec) {
  const faint = (alpha) => `rgba(${ink.match(/[\d.]+/g).slice(0, 3)}, ${alpha})`;
  const axis = {
    automargin: true,
    gridcolor: faint(0.08),
    linecolor: faint(0.3),
    zerolinecolor: faint(0.25),
    tickfont: { color: faint(0.8) },
    separatethousands: true,
    title: { standoff: 10, font: { size } },
    exponentformat: "power",
  };
  // The titles of a row of topomaps shrink to fit beside each other.
  const noteSize = Math.max(10, Math.min(size, (width - 90) / (0.54 * (spec.layout.meta?.letters ?? 1))));
  const colorbar = { outlinewidth: 0, thickness: 12, title: { side: "right", font: { size } }, exponentformat: "power" };
  const named = spec.data.filter((trace) => trace.showlegend !== false && trace.name).length;
  const above = spec.layout.title?.text || spec.layout.annotations?.some((note) => note.y >= 1 && /paper|domain/.test(note.yref));
  const legend = (spec.layout.legend?.orientation ?? (named > 8 ? "v" : "h")) === "v" ? {}
    : "y" in (spec.layout.legend ?? {}) ? { orientation: "h" }
    : { orientation: "h", x: 0, y: 1, yanchor: "top", yref: "container" };
  return {
    data: { heatmap: [{ colorbar }], scatter: [{ marker: { colorbar } }], bar: [{ marker: { line: { width: 0 } } }] },
    layout: {
      font: { family, size, color: ink },
      paper_bgcolor: paper,
      plot_bgcolor: paper,
      colorway: PALETTE,
      autotypenumbers: "strict", // sites named 1 and 2 stay names
      margin: { l: 10, r: 16, t: above ? (legend.yref && named > 1 ? 3.6 : 2.4) * size : 16, b: 10 },
      title: { x: 0, xref: "paper", y: 1, yref: "paper", yanchor: "bottom", pad: { b: 10 }, font: { size: size + 1, weight: 600 } },
      xaxis: { ...axis, showline: true, zeroline: false },
      yaxis: { ...axis, ticklabelstandoff: 5 },
      polar: { bgcolor: paper, angularaxis: { gridcolor: faint(0.15), linecolor: faint(0.3) }, radialaxis: { gridcolor: faint(0.15) } },
      coloraxis: { colorbar },
      legend: { ...legend, bgcolor: "rgba(0, 0, 0, 0)", itemsizing: spec.layout.meta?.aspect ? "trace" : "constant", tracegroupgap: 0, title: { font: { size } } },
      hovermode: "closest",
      hoverlabel: { bgcolor: paper, bordercolor: faint(0.3), font: { family, size, color: ink }, namelength: -1, align: "left" },
      modebar: { bgcolor: paper, color: faint(0.4), activecolor: ink },
      shapedefaults: { line: { color: faint(0.5) } },
      annotationdefaults: { arrowcolor: faint(0.5), font: { size: noteSize } },
    },
  };
}

function pointCount({ x }) {
  return x?.bdata ? (x.bdata.length * 0.75) / Number(x.dtype[1]) : (x?.length ?? 0);
}

let webGL;
function useWebGLIfBig(traces) {
  const clouds = traces.filter((trace) => trace.type === "scatter" && trace.mode === "markers");
  if (clouds.reduce((sum, trace) => sum + pointCount(trace), 0) <= MOST_SVG_POINTS) return;
  // WebGL without a graphics card is slower than SVG.
  webGL ??= Boolean(document.createElement("canvas").getContext("webgl", { failIfMajorPerformanceCaveat: true }));
  if (webGL) clouds.forEach((trace) => (trace.type = "scattergl"));
}

// Points and fixed-size labels grow with the type of a talk, or they would be lost on a large screen.
function enlarge({ data, layout }, scale) {
  const sized = [...data.map((trace) => trace.marker), ...(layout.annotations ?? []).map((note) => note.font)];
  for (const part of sized) if (typeof part?.size === "number") part.size *= scale;
  if (layout.margin?.r) layout.margin.r *= scale;
}

function unescaped(text) {
  return String(text).replaceAll("<br>", "\n").replaceAll("&lt;", "<").replaceAll("&gt;", ">").replaceAll("&amp;", "&");
}

function recordingAt({ points: [point] }) {
  const first = Array.isArray(point?.customdata) ? point.customdata[0] : point?.customdata;
  return typeof first === "string" && first ? unescaped(first) : null;
}

function saveButton(format, icon, element) {
  return {
    name: format,
    title: `Download as ${format.toUpperCase()}`,
    icon,
    click: (plot) => saveFigure(element, plot, format),
  };
}

// Plotly draws a figure a second time whenever its labels move a margin, so the left one keeps the room that it had
// while only numbers change there.
function steadyMargin(element, plot, data, layout, look) {
  const names = layout.yaxis?.ticktext ?? (layout.yaxis?.type === "category" ? data.flatMap((trace) => trace.y ?? []) : []);
  const letters = names.reduce((most, name) => Math.max(most, String(name).replace(/[\d,]/g, "").length), 0);
  const kind = JSON.stringify([look, letters, layout.margin]);
  const before = element.marginKind === kind ? plot._fullLayout?._size?.l : undefined;
  element.marginKind = kind;
  if (before) layout.margin = { ...layout.margin, l: before };
}

async function drawFigure(element, look, open) {
  const { spec: text, height } = element.exhibit;
  const isDark = Number(look.paper.match(/\d+/g)[1]) < 128;
  const colours = { [INK]: look.ink, [PAPER]: look.paper, ...(isDark ? ON_DARK : {}) };
  const spec = JSON.parse(text.replace(/"(#\w{6})"/g, (quoted, colour) => (colour in colours ? `"${colours[colour]}"` : quoted)));
  useWebGLIfBig(spec.data);
  if (look.size > LARGEST_PLAIN_TYPE && !spec.layout.meta?.aspect) enlarge(spec, look.size / LARGEST_PLAIN_TYPE);
  // Larger type, as in a talk, needs a taller figure; a grid of topomaps needs no more height than its width allows.
  const fitting = Math.max(200, look.width * (spec.layout.meta?.aspect ?? Infinity));
  const tall = Math.round(Math.min(height * Math.max(1, look.size / 15), fitting, look.room ?? Infinity));
  const layout = { ...spec.layout, meta: undefined, template: template(look, spec), width: look.width, height: tall };
  element.style.height = `${tall}px`;
  const isNew = !element.firstChild;
  const plot = element.firstChild ?? element.appendChild(document.createElement("div"));
  steadyMargin(element, plot, spec.data, layout, look);
  element.selection = spec.layout.meta?.selection;
  offerFilter(element, plot, null);
  element.config ??= {
    displaylogo: false,
    showSendToCloud: false,
    showTips: false,
    modeBarButtons: [
      [saveButton("png", Plotly.Icons.camera, element), saveButton("svg", Plotly.Icons.disk, element)],
      [...(element.selection ? ["select2d"] : []), "zoom2d", "pan2d", "resetScale2d"],
    ],
  };
  await Plotly.react(plot, spec.data, layout, element.config);
  if (!isNew) return;
  const target = (event) => (element.exhibit.opens ? recordingAt(event) : null);
  plot.on("plotly_click", (event) => target(event) && open(element.exhibit.opens, target(event)));
  plot.on("plotly_hover", (event) => element.classList.toggle("ec-clickable", Boolean(target(event))));
  plot.on("plotly_selected", (event) => offerFilter(element, plot, event));
  plot.on("plotly_deselect", () => offerFilter(element, plot, null));
  if (!element.closest(".ec-report")) plot.on("plotly_restyle", () => linkHidden(element.exhibit.name, plot));
  plot.on("plotly_unhover", () => element.classList.remove("ec-clickable"));
}
