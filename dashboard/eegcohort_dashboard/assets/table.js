// Draws a table that sorts, searches and downloads. Cells are set as text, and rows are added as they scroll in.

const ROWS_AT_ONCE = 60;
const SCROLL_FROM = 21;
const collator = new Intl.Collator("en", { numeric: true });

function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

// One number of decimals for a whole column: three digits of its typical value.
function formatter(values) {
  const sizes = values.filter((value) => typeof value === "number" && value).map(Math.abs).sort((a, b) => a - b);
  const typical = sizes[sizes.length >> 1] ?? 1;
  let decimals = Math.max(0, Math.min(3, 2 - Math.floor(Math.log10(typical))));
  while (decimals && sizes.every((size) => Number(size.toFixed(decimals - 1)) === size)) decimals -= 1;
  const keepsSmall = typical < 0.01 || values.every((value) => !(value < 0));
  return (value) => {
    if (typeof value === "boolean") return value ? "Yes" : "No";
    if (typeof value !== "number") return String(value ?? "");
    const size = Math.abs(value);
    if (size >= 1e9 || (keepsSmall && size && size < 10 ** -decimals)) {
      return (size >= 1e-3 && size < 1 ? value.toPrecision(1) : value.toExponential(1)).replace(/^-/, "−");
    }
    const text = value.toFixed(decimals);
    return Number(text) ? text.replace("-", "−") : text.replace("-", "");
  };
}

function makeCell(text, align) {
  return make("td", { className: align || (text.length > 28 ? "ec-long" : "ec-short") }, text);
}

function compare(a, b, direction) {
  if (a === null || b === null) return (a === null) - (b === null);
  return direction * (typeof a === "number" && typeof b === "number" ? a - b : collator.compare(a, b));
}

function drawTable(element, open) {
  const { spec, opens } = element.exhibit;
  const { headers, rows, recordings } = JSON.parse(spec);
  const formats = headers.map((_, column) => formatter(rows.map((row) => row[column])));
  const aligns = headers.map((_, column) => (rows.some((row) => typeof row[column] === "number") ? "ec-number" : ""));
  const [head, body, count] = [make("tr"), make("tbody"), make("span")];
  const scroller = make("div", { className: "ec-scroll", tabIndex: 0 }, make("table", {}, make("thead", {}, head), body));
  const order = rows.map((_, at) => at);
  let listed = order;
  let wanted = "";

  function addRows() {
    for (const at of listed.slice(body.rows.length, body.rows.length + ROWS_AT_ONCE)) {
      const cells = rows[at].map((value, column) => makeCell(formats[column](value), aligns[column]));
      const row = body.appendChild(make("tr", {}, ...cells));
      if (!opens) continue;
      Object.assign(row, { className: "ec-clickable", tabIndex: 0, onclick: () => open(element.exhibit.opens, recordings[at]) });
      row.onkeydown = (event) => event.key === "Enter" && row.click();
    }
    count.dataset.printed = body.rows.length < listed.length ? `; the first ${body.rows.length} are printed` : "";
  }

  function list() {
    listed = wanted ? order.filter((at) => rows[at].join(" ").toLowerCase().includes(wanted)) : order;
    const total = `${rows.length.toLocaleString("en")} ${rows.length === 1 ? "row" : "rows"}`;
    count.textContent = wanted ? `${listed.length.toLocaleString("en")} of ${total}` : total;
    body.replaceChildren();
    addRows();
  }

  headers.forEach((header, column) => {
    const cell = head.appendChild(make("th", { className: aligns[column], scope: "col" }, make("button", {}, header)));
    cell.onclick = () => {
      const direction = cell.ariaSort === "ascending" ? -1 : 1;
      for (const other of head.cells) other.ariaSort = null;
      cell.ariaSort = direction > 0 ? "ascending" : "descending";
      order.sort((a, b) => compare(rows[a][column], rows[b][column], direction));
      list();
    };
  });
  scroller.onscroll = () => scroller.scrollTop + 2 * scroller.clientHeight > scroller.scrollHeight && addRows();
  const search = make("input", { type: "search", placeholder: "Search", ariaLabel: "Search the table" });
  search.oninput = () => {
    wanted = search.value.toLowerCase();
    list();
  };
  const save = make("button", { onclick: () => saveCsv(element.exhibit, headers, listed.map((at) => rows[at])) }, "Download CSV");
  const long = rows.length >= SCROLL_FROM;
  scroller.classList.toggle("ec-tall", long);
  list();
  element.replaceChildren(scroller, make("div", { className: "ec-tools" }, ...(long ? [search, count] : rows.length ? [] : [count]), save));
}
