// Arrays of two or three dimensions as pictures.

// Dark to light, so that it reads the same without colour.
const RAMP = [
  [12, 10, 40],
  [70, 30, 120],
  [170, 50, 110],
  [240, 120, 50],
  [252, 245, 190],
];
const isColour = (size) => size === 3 || size === 4;

export function shapeOf(value) {
  return Array.isArray(value) ? [value.length, ...shapeOf(value[0])] : [];
}

/** Its height and width, and how to get a pixel's components. Null if it is no picture. */
export function layoutOf(value) {
  const [a, b, c, ...more] = shapeOf(value);
  if (!a || !b || more.length) return null;
  if (c === undefined) return [a, b, (y, x) => [value[y][x]]];
  if (isColour(c)) return [a, b, (y, x) => value[y][x].slice(0, 3)];
  if (isColour(a)) return [b, c, (y, x) => [0, 1, 2].map((plane) => value[plane][y][x])];
  if (isColour(b)) return [a, c, (y, x) => [0, 1, 2].map((row) => value[y][row][x])];
  return null;
}

function shade(fraction) {
  const place = Math.min(fraction, 0.9999) * (RAMP.length - 1);
  const [low, high] = RAMP.slice(Math.floor(place));
  return low.map((part, index) => part + (high[index] - part) * (place % 1));
}

const PALETTE = Array.from({ length: 256 }, (_, level) => shade(level / 255));

/** Stretched from its least number to its greatest, which are returned. What is not finite stays clear. */
export function drawImage(canvas, value) {
  const [height, width, pixel] = layoutOf(value);
  let [low, high] = [Infinity, -Infinity];
  for (const each of value.flat(2)) {
    const number = Number(each);
    if (Number.isFinite(number)) [low, high] = [Math.min(low, number), Math.max(high, number)];
  }
  const image = new ImageData(width, height);
  const level = (number) => Math.round((255 * (Number(number) - low)) / (high - low || 1));
  for (let y = 0, at = 0; y < height; y++) {
    for (let x = 0; x < width; x++, at += 4) {
      const levels = pixel(y, x).map(level);
      if (!levels.every(Number.isFinite)) continue;
      image.data.set(levels.length === 1 ? PALETTE[levels[0]] : levels, at);
      image.data[at + 3] = 255;
    }
  }
  Object.assign(canvas, { width, height }).getContext("2d").putImageData(image, 0, 0);
  return [low, high];
}
