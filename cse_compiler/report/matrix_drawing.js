// Draws what a MatrixView looks at.
function drawMatrix(view) {
  const { canvas, scale, picture, block, lit } = view;
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = canvas.clientHeight * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.translate(AXIS.left, AXIS.top);
  pen.font = "11px system-ui, sans-serif";
  pen.textBaseline = "middle";
  const x = (column) => (column - view.left) * scale;
  const y = (row) => (row - view.top) * scale;
  const [width, height] = [Math.min(view.width, x(view.columns)), Math.min(view.height, y(view.rows))];
  const seen = (place, end) => (index) => place(index + 1) > 0 && place(index) < end - 1e-6;
  const every = (first, step, isSeen) => {
    const indices = [];
    for (let index = Math.floor(first / step) * step; index < first || isSeen(index); index += step) {
      if (isSeen(index)) indices.push(index);
    }
    return indices;
  };
  const rowsEvery = (step) => every(view.top, step, seen(y, height));
  const columnsEvery = (step) => every(view.left, step, seen(x, width));

  pen.fillStyle = "#52606d";
  pen.textAlign = "right";
  for (const row of rowsEvery(roundStep(22 / scale))) {
    if (y(row + 0.5) >= 0) pen.fillText(`y${row}`, -7, y(row + 0.5));
  }
  pen.textAlign = "center";
  for (const column of columnsEvery(roundStep(44 / scale))) pen.fillText(`x${column}`, x(column + 0.5), -12);
  pen.strokeStyle = "#cbd2d9";
  pen.strokeRect(-0.5, -0.5, width, height);
  pen.beginPath();
  pen.rect(0, 0, width, height);
  pen.clip();

  pen.imageSmoothingEnabled = scale * Math.min(...block) < 2;
  pen.globalAlpha = lit ? 0.2 : 1;
  pen.drawImage(picture, x(0), y(0), picture.width * block[1] * scale, picture.height * block[0] * scale);
  pen.globalAlpha = 1;
  const litRows = new Set(lit?.rows.filter(seen(y, height)));
  const litColumns = new Set(lit?.columns.filter(seen(x, width)));
  const shadeAt = (row, column) =>
    view.shades[Math.floor(row / block[0]) * picture.width + Math.floor(column / block[1])];
  const size = Math.max(scale, 3); // a lit entry shows at any zoom
  const inset = (scale - size) / 2;
  pen.fillStyle = "#ffc94d40";
  if (lit?.rows.length === 1) for (const row of litRows) pen.fillRect(0, y(row) + inset - 2, width, size + 4);
  else if (scale < 8 && lit?.columns.length <= 32) for (const column of litColumns) pen.fillRect(x(column), 0, Math.max(scale, 1), height);
  const pooled = block[0] * block[1] > 1;
  const inks = [`rgb(${INK.negative})`, "#9aa5b1", `rgb(${INK.positive})`];
  for (const row of litRows) {
    for (const column of litColumns) {
      pen.fillStyle = pooled ? "#1f2933" : inks[Math.sign(shadeAt(row, column)) + 1];
      pen.fillRect(x(column) + inset, y(row) + inset, size, size);
    }
  }

  if (scale >= 8) {
    pen.fillStyle = "#e4e7eb";
    for (const row of rowsEvery(1)) pen.fillRect(0, y(row + 1) - 1, width, 1);
    for (const column of columnsEvery(1)) pen.fillRect(x(column + 1) - 1, 0, 1, height);
  }
  for (const row of scale >= 24 ? rowsEvery(1) : []) {
    for (const column of columnsEvery(1)) {
      const value = view.valueAt(row, column);
      if (!value) continue;
      const dark = lit ? litRows.has(row) && litColumns.has(column) : Math.abs(shadeAt(row, column)) > 4;
      pen.fillStyle = dark ? "#fff" : "#323f4b";
      pen.fillText(Number.isInteger(value) ? decimal(value) : value.toPrecision(2), x(column + 0.5), y(row + 0.5), scale - 4);
    }
  }
  if (view.cursor) {
    pen.strokeStyle = "#111";
    pen.lineWidth = 2;
    pen.strokeRect(x(view.cursor.column) + inset - 1, y(view.cursor.row) + inset - 1, size + 1, size + 1);
  }
}

// The least of 1, 2, 5, 10, 20, ... that is at least this.
function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(Math.max(least, 1)));
  return [1, 2, 5, 10].find((digit) => digit * power >= least) * power;
}
