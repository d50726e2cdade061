"use strict";

// Colours at even steps, as red, green and blue.
const RAMPS = {
  grey: [[0, 0, 0], [255, 255, 255]],
  sequential: [[20, 12, 60], [48, 72, 140], [30, 140, 145], [110, 200, 95], [252, 235, 70]],
  // The same colours, rising early, so that a dim element shows beside a bright one.
  steep: [
    [20, 12, 60], [42, 88, 141], [30, 140, 145], [70, 170, 120], [110, 200, 95],
    [146, 209, 89], [181, 218, 82], [217, 226, 76], [252, 235, 70],
  ],
  diverging: [[25, 80, 160], [245, 245, 245], [175, 30, 45]],
  cyclic: [[30, 20, 50], [60, 120, 200], [240, 240, 240], [200, 90, 60], [30, 20, 50]],
};
const MOVES = {
  ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowUp: [1, -1], ArrowDown: [1, 1],
  PageDown: [2, -1], PageUp: [2, 1],
};

const clamp = (value, count) => Math.min(Math.max(Math.floor(value), 0), count - 1);

async function inflate(text) {
  const characters = atob(text);
  const deflated = new Uint8Array(characters.length);
  for (let i = 0; i < deflated.length; i++) deflated[i] = characters.charCodeAt(i);
  const stream = new Response(deflated).body.pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

// The inverse of `pack` in packing.py.
async function unpack(text, count, bits) {
  const planes = await inflate(text);
  const words = new Uint32Array(count);
  for (let i = 0, code = 0; i < count; i++) {
    for (let at = i, shift = 0; at < planes.length; at += count, shift += 8) {
      code += planes[at] << shift;
    }
    code = (code - 128) | 0;
    words[i] = code << (23 - bits);
  }
  return new Float32Array(words.buffer);
}

function palette(stops) {
  const colours = new Uint8ClampedArray(4 * 256).fill(255);
  for (let i = 0; i < 256; i++) {
    const position = (i / 255) * (stops.length - 1);
    const below = clamp(position, stops.length - 1);
    stops[below].forEach((from, c) => {
      colours[4 * i + c] = from + (stops[below + 1][c] - from) * (position - below);
    });
  }
  return colours;
}

// With few bits, the last digit shown is not certain.
function format(value, bits) {
  if (!Number.isFinite(value)) return "undefined";
  const text = value.toPrecision(bits > 10 ? 4 : 3);
  return (bits < 10 ? "≈ " : "") + (text.includes("e+") ? Number(text) : text);
}

// Slices side by side in reading order. `place` gives the corner of one, counted in voxels.
function layOut(slices, [width, height], columns) {
  const place = tile => [(tile % columns) * width, Math.floor(tile / columns) * height];
  return { slices, columns, rows: Math.ceil(slices.length / columns), place };
}

// The edges between a region's voxels and the others, as an SVG path. See `pack_mask`.
function outline(bits, [width, height], layout) {
  let path = "";
  layout.slices.forEach((z, tile) => {
    const [left, top] = layout.place(tile);
    const holds = (x, y) => {
      const index = (z * height + y) * width + x;
      return x >= 0 && x < width && y >= 0 && y < height ? (bits[index >> 3] >> (index & 7)) & 1 : 0;
    };
    for (let y = 0; y <= height; y++) {
      for (let x = 0; x <= width; x++) {
        if (holds(x, y) !== holds(x - 1, y)) path += `M${left + x} ${top + y}v1`;
        if (holds(x, y) !== holds(x, y - 1)) path += `M${left + x} ${top + y}h1`;
      }
    }
  });
  return path;
}

function paint(values, [width, height], layout, colours, [low, high]) {
  const image = new ImageData(width * layout.columns, height * layout.rows);
  const pixels = new Uint32Array(image.data.buffer).fill(0xffffffff);
  layout.slices.forEach((z, tile) => {
    const [left, top] = layout.place(tile);
    for (let y = 0; y < height; y++) {
      for (let x = 0; x < width; x++) {
        const value = values[(z * height + y) * width + x];
        const level = clamp((256 * (value - low)) / (high - low), 256);
        pixels[(top + y) * image.width + left + x] = Number.isFinite(value) ? colours[level] : 0;
      }
    }
  });
  return image;
}

const isOn = id => document.getElementById(id)?.checked;
// Maps of one shape share their cursor and their slice.
const groups = new Map();
const refresh = () => groups.forEach(group => group.updates.forEach(update => update(false)));

async function show(figure) {
  const data = figure.dataset;
  const shape = data.shape.split(" ").map(Number);
  const [width, height, depth] = shape;
  const bits = Number(data.bits);
  const values = await unpack(data.packed, width * height * depth, bits);
  const [canvas, bar] = figure.querySelectorAll("canvas");
  const [slider, cursor, output, tiles, svg] = ["input", ".cursor", "output", ".tiles", "svg"].map(
    selector => figure.querySelector(selector),
  );
  const paths = [...figure.querySelectorAll("path")];
  const masks = await Promise.all(
    paths.map(path => inflate(document.getElementById(path.dataset.mask).value)),
  );
  // Tiles that come with labels are a coil's elements, which are always side by side.
  const labels = [...tiles.querySelectorAll("span")].map(span => span.textContent);
  const ticks = [...figure.querySelectorAll(".rows span")].map(span => span.textContent);
  const key = data.place + data.shape;
  if (!groups.has(key)) groups.set(key, { at: shape.map(size => size >> 1), updates: [] });
  const { at, updates } = groups.get(key);

  const colours = palette(RAMPS[data.colours]);
  bar.getContext("2d").putImageData(new ImageData(colours, 256), 0, 0);
  let layout, drawn;

  function draw(isMosaic, limits) {
    const slices = isMosaic ? [...Array(depth).keys()] : [at[2]];
    // Elements fill the page's width, in tiles that are wide enough for their labels.
    const square = Math.ceil(Math.sqrt(slices.length / data.aspect));
    const room = Math.max(1, Math.floor(Math.min(innerWidth, 1200) / 96));
    const most = labels.length ? Math.min(Math.ceil(1.3 * square), room) : square;
    const columns = Math.ceil(slices.length / Math.ceil(slices.length / most));
    layout = layOut(slices, shape, columns);
    const image = paint(values, shape, layout, new Uint32Array(colours.buffer), limits);
    Object.assign(canvas, { width: image.width, height: image.height });
    canvas.getContext("2d").putImageData(image, 0, 0);
    canvas.style.aspectRatio = (data.aspect * columns) / layout.rows;
    figure.classList.toggle("mosaic", isMosaic);
    figure.style.setProperty("--columns", columns);
    figure.style.setProperty("--rows", layout.rows);
    // Nearest-neighbour shrinking would drop whole volumes from a long carpet.
    canvas.style.imageRendering = image.width > canvas.clientWidth ? "auto" : "";
    if (!labels.length) {
      tiles.innerHTML = isMosaic ? slices.map(z => `<div><span>${z}</span></div>`).join("") : "";
    }
    svg?.setAttribute("viewBox", `0 0 ${image.width} ${image.height}`);
    paths.forEach((path, i) => path.setAttribute("d", outline(masks[i], shape, layout)));
    figure.querySelectorAll(".scale span").forEach((end, i) => {
      end.textContent = Number(limits[i].toPrecision(3));
    });
  }

  function update(pointed) {
    if (figure.closest("[hidden]")) return;
    const [x, y, z] = at;
    const isMosaic = Boolean(labels.length || (depth > 1 && isOn("mosaic")));
    const limits = (!isOn("shared") && data.ownLimits) || data.limits;
    const wanted = `${isMosaic || z} ${limits}`;
    if (wanted !== drawn) draw(isMosaic, limits.split(" ").map(Number));
    drawn = wanted;
    if (slider) slider.value = z;
    const [left, top] = layout.place(isMosaic ? z : 0);
    cursor.hidden &&= !pointed;
    cursor.style.left = `${(100 * (left + x + 0.5)) / canvas.width}%`;
    cursor.style.top = `${(100 * (top + y + 0.5)) / canvas.height}%`;
    const place = [x * data.stride, y * data.stride, ...(data.place === "Voxel" ? [z] : [])];
    let where = place.join(", ");
    if (labels.length) where = `${labels[z]}, voxel ${where}`;
    if (ticks.length) where = `${ticks[x]} and ${ticks[y]}`;
    const value = format(values[(z * height + y) * width + x], bits);
    output.value = `${data.place} ${where}: ${value}`;
  }

  function move(...changes) {
    for (const [axis, value] of changes) at[axis] = clamp(value, shape[axis]);
    updates.forEach(each => each(true));
  }

  canvas.onpointerdown = canvas.onpointermove = event => {
    const box = canvas.getBoundingClientRect();
    const x = clamp((canvas.width * (event.clientX - box.left)) / box.width, canvas.width);
    const y = clamp((canvas.height * (event.clientY - box.top)) / box.height, canvas.height);
    const z = layout.slices[Math.floor(y / height) * layout.columns + Math.floor(x / width)];
    if (z !== undefined) move([0, x % width], [1, y % height], [2, z]);
  };
  canvas.onkeydown = event => {
    if (!(event.key in MOVES)) return;
    const [axis, step] = MOVES[event.key];
    move([axis, at[axis] + step * (event.shiftKey ? 10 : 1)]);
    event.preventDefault();
  };
  // A screen reader should speak the value of the focused map alone.
  canvas.onfocus = () => output.setAttribute("aria-live", "polite");
  canvas.onblur = () => output.setAttribute("aria-live", "off");
  if (slider) slider.oninput = () => move([2, slider.valueAsNumber]);
  updates.push(update);
  update(false);
}

for (const gallery of document.querySelectorAll(".choice")) {
  const chooser = gallery.querySelector("select");
  chooser.onchange = () => {
    gallery.querySelectorAll(".option").forEach((option, index) => {
      option.hidden = chooser.value !== "*" && index !== chooser.selectedIndex;
    });
  };
}
document.onchange = refresh;

Promise.all([...document.querySelectorAll(".view")].map(show)).then(() => {
  document.body.dataset.ready = "";
});
