// The matrix on a canvas, with indices, zoom, pan and lit entries.
const AXIS = { left: 56, top: 24 };
const LARGEST_CELL = 72;
const INK = { positive: [33, 102, 172], negative: [209, 73, 91] };

class MatrixView {
  // `onCell({ row, column })` hears of clicks; `valueAt(row, column)` may give undefined.
  constructor(data, shades, onCell, valueAt) {
    Object.assign(this, { rows: data.rows, columns: data.columns, block: data.picture.block, shades, onCell, valueAt });
    this.picture = this.paint(data.picture.darkest);
    this.canvas = make("canvas", { tabIndex: 0, role: "application" });
    this.canvas.ariaLabel = "The matrix. Arrows choose an entry, plus and minus zoom, 0 fits.";
    const tallest = AXIS.top + LARGEST_CELL * data.rows;
    this.canvas.style.height = `min(68vh, ${tallest}px, max(260px, ${(58 * data.rows) / data.columns}vw))`;
    this.readout = make("span.readout");
    this.tools = [
      make("button", { onclick: () => this.zoom(2), ariaLabel: "Zoom in" }, "+"),
      make("button", { onclick: () => this.zoom(0.5), ariaLabel: "Zoom out" }, "−"),
      make("button", { onclick: () => this.fit() }, "Fit"),
      make("button", { onclick: () => this.frameLit() }, "Zoom to pick"),
    ];
    this.listen();
    new ResizeObserver(() => this.fit()).observe(this.canvas);
  }

  paint(darkest) {
    const width = Math.ceil(this.columns / this.block[1]);
    const image = new ImageData(width, this.shades.length / width);
    this.shades.forEach((shade, cell) => {
      image.data.set(shade > 0 ? INK.positive : INK.negative, 4 * cell);
      image.data[4 * cell + 3] = shade && 70 + (185 * Math.abs(shade)) / darkest;
    });
    const picture = make("canvas", { width, height: image.height });
    picture.getContext("2d").putImageData(image, 0, 0);
    return picture;
  }

  get width() { return this.canvas.clientWidth - AXIS.left; }
  get height() { return this.canvas.clientHeight - AXIS.top; }
  get wholeScale() { return Math.min(this.width / this.columns, this.height / this.rows, LARGEST_CELL); }

  // `scale` is pixels to a cell; `left` and `top` are the column and the row in the corner.
  look(scale, left, top) {
    this.scale = scale;
    this.left = clamp(left, 0, Math.max(0, this.columns - this.width / scale));
    this.top = clamp(top, 0, Math.max(0, this.rows - this.height / scale));
    this.draw();
  }

  fit() { this.look(this.wholeScale, 0, 0); }

  // Around a point of the view: by default the cursor if it is in sight, or else the middle.
  zoom(factor, x, y) {
    const inSight = (cells, side) => (cells >= 0 && cells * this.scale < side ? cells * this.scale : side / 2);
    x ??= inSight(this.cursor?.column + 0.5 - this.left, this.width);
    y ??= inSight(this.cursor?.row + 0.5 - this.top, this.height);
    const scale = clamp(this.scale * factor, this.wholeScale, LARGEST_CELL);
    const shift = 1 / this.scale - 1 / scale;
    this.look(scale, this.left + x * shift, this.top + y * shift);
  }

  frameLit() {
    const { rows, columns } = this.lit ?? {};
    if (!rows?.length || !columns.length) return;
    const span = (list) => list.at(-1) - list[0] + 1;
    const room = Math.min(this.width / (span(columns) + 2), this.height / (span(rows) + 2), 32);
    const scale = Math.max(room, this.wholeScale);
    const start = (list, pixels) => list[0] + (span(list) - pixels / scale) / 2;
    this.look(scale, start(columns, this.width), start(rows, this.height));
  }

  // `lit` is null, or has sorted `rows` and `columns`; `cursor` is null or one entry.
  light(lit, cursor) {
    Object.assign(this, { lit, cursor });
    if (cursor) this.describe(cursor);
    const target = cursor ?? { row: lit?.rows[0] ?? this.top, column: lit?.columns[0] ?? this.left };
    const start = (now, index, pixels) =>
      index >= Math.floor(now) && index < now + pixels / this.scale ? now : index - pixels / this.scale / 2;
    if (!this.scale) return this.fit();
    this.look(this.scale, start(this.left, target.column, this.width), start(this.top, target.row, this.height));
  }

  describe(cell) {
    const value = cell && this.valueAt(cell.row, cell.column);
    this.readout.textContent = cell ? `T[${cell.row}, ${cell.column}]${value === undefined ? "" : ` = ${decimal(value)}`}` : "";
  }

  cellAt(event) {
    const row = Math.floor(this.top + (event.offsetY - AXIS.top) / this.scale);
    const column = Math.floor(this.left + Math.max(0, event.offsetX - AXIS.left) / this.scale);
    return event.offsetY >= AXIS.top && row < this.rows && column < this.columns ? { row, column } : null;
  }

  listen() {
    const { canvas } = this;
    let drag = null;
    canvas.onpointerdown = (event) => {
      drag = { x: event.clientX, y: event.clientY, left: this.left, top: this.top, moved: false };
      canvas.setPointerCapture(event.pointerId);
    };
    canvas.onpointermove = (event) => {
      if (!drag) return this.describe(this.cellAt(event));
      const [dx, dy] = [event.clientX - drag.x, event.clientY - drag.y];
      drag.moved ||= Math.hypot(dx, dy) > 4;
      if (drag.moved) this.look(this.scale, drag.left - dx / this.scale, drag.top - dy / this.scale);
    };
    canvas.onpointerup = (event) => {
      const cell = drag && !drag.moved && this.cellAt(event);
      if (cell) this.onCell(cell);
      drag = null;
    };
    canvas.onpointercancel = () => (drag = null);
    canvas.onwheel = (event) => {
      const before = this.scale;
      this.zoom(event.deltaY < 0 ? 1.25 : 0.8, event.offsetX - AXIS.left, event.offsetY - AXIS.top);
      if (this.scale !== before) event.preventDefault();
    };
    canvas.onkeydown = (event) => {
      const move = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] }[event.key];
      const factor = { "+": 2, "=": 2, "-": 0.5, 0: 0 }[event.key];
      if (event.ctrlKey || event.metaKey || event.altKey || (!move && factor === undefined)) return;
      event.preventDefault();
      if (!move) return this.zoom(factor);
      const { row, column } = this.cursor ?? { row: this.lit?.rows[0] ?? 0, column: Math.ceil(this.left) };
      const stride = event.shiftKey ? 10 : 1;
      this.onCell({
        row: clamp(row + stride * move[0], 0, this.rows - 1),
        column: clamp(column + stride * move[1], 0, this.columns - 1),
      });
    };
  }

  draw() { drawMatrix(this); }
}
