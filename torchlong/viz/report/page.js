// Ties each viewer to its slider, and sorts tables. Canvases have two pixels to the page's one.

// A bar per feature, from its least value to its greatest, filled as far as the average.
function gaugeDrawer(figure, data) {
  const canvas = figure.querySelector("canvas"), frames = data.values.flat();
  canvas.style.height = `${44 * data.gauges.length + 8}px`;
  return (share) => {
    const context = canvas.getContext("2d"), values = between(frames, data.values.length, share);
    const left = 0.27 * canvas.width, length = 0.6 * canvas.width;
    context.font = "28px system-ui, sans-serif";
    context.textBaseline = "middle";
    data.gauges.forEach(({ name, range: [low, high], digits }, k) => {
      const y = 88 * k + 64, x = left + length * (values[k] - low) / (high - low);
      const write = (text, align, colour, ...place) => {
        [context.textAlign, context.fillStyle] = [align, colour];
        context.fillText(text, ...place);
      };
      write(name, "left", "#1d2127", 0, y, 0.16 * canvas.width);
      write(low.toFixed(digits), "right", "#59616c", left - 24, y);
      write(high.toFixed(digits), "left", "#59616c", left + length + 24, y);
      context.fillStyle = "#dde1e6";
      context.fillRect(left, y - 10, length, 20);
      write(values[k].toFixed(digits), "center", "#0072b2", x, y - 32);
      context.fillRect(left, y - 10, x - left, 20);
    });
    return "";
  };
}

for (const figure of document.querySelectorAll(".viewer")) {
  const data = JSON.parse(figure.querySelector("script").textContent);
  const [canvas, slider, output] = ["canvas", "input", "output"].map((x) => figure.querySelector(x));
  const redraw = () => {
    if (!canvas.clientWidth) return;
    [canvas.width, canvas.height] = [2 * canvas.clientWidth, 2 * canvas.clientHeight];
    const share = slider.value / slider.max, [first, last] = data.range, caption = draw(share);
    output.textContent = (first + share * (last - first)).toFixed(data.digits) + (caption && `: ${caption}`);
  };
  const draw = data.gauges ? gaugeDrawer(figure, data) : shapeDrawer(figure, data, redraw);
  for (const control of figure.querySelectorAll("input, select")) control.oninput = control.onchange = redraw;
  new ResizeObserver(redraw).observe(canvas);
  redraw();
}

for (const heading of document.querySelectorAll(".sortable th")) {
  heading.onclick = () => {
    const body = heading.closest("table").tBodies[0], sense = heading.ariaSort === "ascending" ? -1 : 1;
    const text = (row) => row.cells[heading.cellIndex].textContent;
    const number = (row) => Number(text(row).replaceAll("−", "-").replaceAll(",", ""));
    const compare = (a, b) => number(a) - number(b) || text(a).localeCompare(text(b));
    heading.ariaSort = sense > 0 ? "ascending" : "descending";
    body.append(...[...body.rows].sort((a, b) => sense * compare(a, b)));
  };
}
