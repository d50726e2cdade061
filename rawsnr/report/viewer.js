"use strict";

// Colours at even steps, as red, green and blue.
const RAMPS = {
  grey: [[0, 0, 0], [255, 255, 255]],
  sequential: [[20, 12, 60], [48, 72, 140], [30, 140, 145], [110, 200, 95], [252, 235, 70]],
  diverging: [[25, 80, 160], [245, 245, 245], [175, 30, 45]],
  cyclic: [[30, 20, 50], [60, 120, 200], [240, 240, 240], [200, 90, 60], [30, 20, 50]],
};
const MOVES = {
  ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowUp: [1, -1], ArrowDown: [1, 1],
  PageDown: [2, -1], PageUp: [2, 1],
};

const clamp = (value, count) => Math.min(Math.max(Math.floor(value), 0), count - 1);

// The inverse of `pack` in packing.py.
async function unpack(text, count, bits) {
  const characters = atob(text);
  const deflated = new Uint8Array(characters.length);
  for (let i = 0; i < deflated.length; i++) deflated[i] = characters.charCodeAt(i);
  const stream = new Response(deflated).body.pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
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

// Maps of one shape share their cursor and their slice.
const groups = new Map();

async function show(figure) {
  const data = figure.dataset;
  const shape = data.shape.split(" ").map(Number);
  const [width, height, depth] = shape;
  const [low, high] = data.limits.split(" ").map(Number);
  const bits = Number(data.bits);
  const values = await unpack(data.packed, width * height * depth, bits);
  const [canvas, bar] = figure.querySelectorAll("canvas");
  const [slider, cursor, output] = ["input", ".cursor", "output"].map(s => figure.querySelector(s));
  const key = data.place + data.shape;
  if (!groups.has(key)) groups.set(key, { at: shape.map(size => size >> 1), updates: [] });
  const { at, updates } = groups.get(key);

  const colours = palette(RAMPS[data.colours]);
  const packedColours = new Uint32Array(colours.buffer);
  bar.getContext("2d").putImageData(new ImageData(colours, 256), 0, 0);
  Object.assign(canvas, { width, height });
  // Nearest-neighbour shrinking would drop whole volumes from a long carpet.
  if (width > canvas.clientWidth) canvas.style.imageRendering = "auto";
  const image = new ImageData(width, height);
  const pixels = new Uint32Array(image.data.buffer);
  let drawn = -1;

  function update(pointed) {
    const [x, y, z] = at;
    const slice = values.subarray(z * pixels.length, (z + 1) * pixels.length);
    if (z !== drawn) {
      slice.forEach((value, i) => {
        const level = clamp((256 * (value - low)) / (high - low), 256);
        pixels[i] = Number.isFinite(value) ? packedColours[level] : 0;
      });
      canvas.getContext("2d").putImageData(image, 0, 0);
      drawn = z;
    }
    if (slider) slider.value = z;
    cursor.hidden &&= !pointed;
    cursor.style.left = `${(100 * (x + 0.5)) / width}%`;
    cursor.style.top = `${(100 * (y + 0.5)) / height}%`;
    const place = [x * data.stride, y * data.stride, ...(data.place === "Voxel" ? [z] : [])];
    output.value = `${data.place} ${place.join(", ")}: ${format(slice[y * width + x], bits)}`;
  }

  function move(...changes) {
    for (const [axis, value] of changes) at[axis] = clamp(value, shape[axis]);
    updates.forEach(each => each(true));
  }

  canvas.onpointerdown = canvas.onpointermove = event => {
    const box = canvas.getBoundingClientRect();
    move(
      [0, (width * (event.clientX - box.left)) / box.width],
      [1, (height * (event.clientY - box.top)) / box.height],
    );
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

Promise.all([...document.querySelectorAll(".view")].map(show)).then(() => {
  document.body.dataset.ready = "";
});
