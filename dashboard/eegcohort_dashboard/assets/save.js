// Saves a table or a figure, with the labels that say what it shows. The page writes those.

const SVG = "http://www.w3.org/2000/svg";
const CAPTION_TYPE = 11;
const PNG_SCALE = 3;

function saveFile(name, blob) {
  const href = URL.createObjectURL(blob);
  make("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

// A spreadsheet runs text that starts like a formula, unless an apostrophe comes first.
function csvCell(value) {
  if (typeof value !== "string") return value ?? "";
  const safe = /^\s*[=+\-@]|^[\t\r]/.test(value) ? `'${value}` : value;
  return `"${safe.replaceAll('"', '""')}"`;
}

// The labels are further columns, so that any program still reads the file as one table.
function saveCsv({ file, labels }, headers, rows) {
  const own = Object.keys(labels).map((label) => (headers.includes(label) ? `${label} of the download` : label));
  const lines = [[...headers, ...own], ...rows.map((row) => [...row, ...Object.values(labels)])];
  const text = lines.map((line) => line.map(csvCell).join(",")).join("\r\n");
  saveFile(`${file}.csv`, new Blob(["\ufeff", text, "\r\n"], { type: "text/csv" }));
}

function svgElement(tag, attributes, ...children) {
  const element = document.createElementNS(SVG, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

// The figure as an SVG element, with its labels in lines of small type below it.
async function captioned(element, plot) {
  const { ink, paper, family } = lookOf(element);
  const { width, height } = plot.layout;
  const drawn = await Plotly.toImage(plot, { format: "svg", imageDataOnly: true });
  const caption = Object.entries(element.exhibit.labels).map(([label, value]) => (label === "View" ? value : `${label}: ${value}`));
  const letters = Math.max(20, Math.floor((width - 20) / (0.6 * CAPTION_TYPE)));
  const lines = caption.join(" · ").match(new RegExp(`\\S[^]{0,${letters - 1}}(?=\\s|$)|\\S{1,${letters}}`, "gu"));
  const whole = height + 1.4 * CAPTION_TYPE * (lines.length + 1);
  const type = { x: 10, fill: ink, "font-family": `${family}, sans-serif`, "font-size": CAPTION_TYPE };
  return svgElement(
    "svg",
    { width, height: Math.round(whole) },
    svgElement("rect", { width: "100%", height: "100%", fill: paper }),
    new DOMParser().parseFromString(drawn, "image/svg+xml").documentElement,
    ...lines.map((line, at) => svgElement("text", { ...type, y: height + 1.4 * CAPTION_TYPE * (at + 1) }, line)),
  );
}

async function saveFigure(element, plot, format) {
  const text = new XMLSerializer().serializeToString(await captioned(element, plot));
  const name = `${element.exhibit.file}.${format}`;
  if (format === "svg") return saveFile(name, new Blob([text], { type: "image/svg+xml" }));
  const image = make("img", { src: `data:image/svg+xml,${encodeURIComponent(text)}` });
  await image.decode();
  const canvas = make("canvas", { width: PNG_SCALE * image.naturalWidth, height: PNG_SCALE * image.naturalHeight });
  canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
  canvas.toBlob((blob) => saveFile(name, blob));
}
