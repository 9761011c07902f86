// Draws shapes on a plain canvas. WebGL is often missing on remote desktops and locked-down
// machines, and a template is small enough to fill pixel by pixel.
"use strict";

function decode(text, Kind) {
  return new Kind(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
}

// How brightly each vertex is lit, by a lamp above the viewer's left shoulder.
function lighting(points, triangles) {
  const normals = new Float32Array(points.length);
  for (let t = 0; t < triangles.length; t += 3) {
    const a = 3 * triangles[t], b = 3 * triangles[t + 1], c = 3 * triangles[t + 2];
    for (let k = 0; k < 3; k++) {
      const i = (k + 1) % 3, j = (k + 2) % 3;
      const part = (points[b + i] - points[a + i]) * (points[c + j] - points[a + j])
        - (points[b + j] - points[a + j]) * (points[c + i] - points[a + i]);
      normals[a + k] += part;
      normals[b + k] += part;
      normals[c + k] += part;
    }
  }
  return Float32Array.from({ length: points.length / 3 }, (_, v) => {
    const [x, y, z] = normals.subarray(3 * v, 3 * v + 3);
    return 0.42 + 0.56 * Math.abs(-0.3 * x - 0.35 * y + 0.887 * z) / (Math.hypot(x, y, z) || 1);
  });
}

// Points are in pixels, with z towards the viewer. Shades index the table of colours.
function fillTriangles(context, points, shades, colours, triangles) {
  const { width, height } = context.canvas, image = context.createImageData(width, height);
  const nearest = new Float32Array(width * height).fill(-Infinity), pixels = image.data;
  const light = lighting(points, triangles);
  for (let t = 0; t < triangles.length; t += 3) {
    const a = triangles[t], b = triangles[t + 1], c = triangles[t + 2];
    const ax = points[3 * a], bx = points[3 * b], cx = points[3 * c];
    const ay = points[3 * a + 1], by = points[3 * b + 1], cy = points[3 * c + 1];
    const area = (bx - ax) * (cy - ay) - (by - ay) * (cx - ax);
    const left = Math.max(0, Math.ceil(Math.min(ax, bx, cx)));
    const right = Math.min(width - 1, Math.max(ax, bx, cx));
    const bottom = Math.min(height - 1, Math.max(ay, by, cy));
    for (let y = Math.max(0, Math.ceil(Math.min(ay, by, cy))); y <= bottom; y++) {
      for (let x = left; x <= right; x++) {
        const v = ((x - ax) * (cy - ay) - (y - ay) * (cx - ax)) / area;
        const w = ((bx - ax) * (y - ay) - (by - ay) * (x - ax)) / area, u = 1 - v - w;
        const z = u * points[3 * a + 2] + v * points[3 * b + 2] + w * points[3 * c + 2];
        const pixel = y * width + x;
        if (!(u > -1e-5 && v > -1e-5 && w > -1e-5 && z > nearest[pixel])) continue;
        nearest[pixel] = z;
        const shade = 3 * Math.round(u * shades[a] + v * shades[b] + w * shades[c]);
        const bright = u * light[a] + v * light[b] + w * light[c];
        for (let k = 0; k < 3; k++) pixels[4 * pixel + k] = bright * colours[shade + k];
        pixels[4 * pixel + 3] = 255;
      }
    }
  }
  context.putImageData(image, 0, 0);
}

function strokeCells(context, points, shades, colours, cells, order) {
  context.lineCap = "round";
  context.lineWidth = order === 1 ? 22 : 8;
  for (let k = 0; k < cells.length; k += order) {
    const a = cells[k], b = cells[k + order - 1], shade = 3 * Math.round((shades[a] + shades[b]) / 2);
    context.strokeStyle = `rgb(${colours.subarray(shade, shade + 3).join()})`;
    context.beginPath();
    context.moveTo(points[3 * a], points[3 * a + 1]);
    context.lineTo(points[3 * b] + 0.01, points[3 * b + 1]);
    context.stroke();
  }
}

// The frame at a share of the way through them, interpolated.
function between(frames, count, share) {
  const size = frames.length / count, first = Math.min(count - 2, Math.floor(share * (count - 1)));
  const late = share * (count - 1) - first, start = first * size;
  return Float64Array.from({ length: size }, (_, k) =>
    (1 - late) * frames[start + k] + late * frames[start + size + k]);
}

// Gives the function that draws at a share of the slider's way, and returns a caption.
function shapeDrawer(figure, data, redraw) {
  const canvas = figure.querySelector("canvas"), select = figure.querySelector("select");
  const [dots, segments, triangles] = data.cells.map((text) => decode(text, Uint32Array));
  const choices = data.choices.map((choice) => ({
    ...choice,
    points: decode(choice.points, Int16Array),
    shades: decode(choice.shades, Uint8Array),
    colours: decode(choice.colours, Uint8Array),
  }));
  let turn = new DOMMatrix(), held = null;
  canvas.className = "turns";
  canvas.onpointerdown = (event) => { held = event; canvas.setPointerCapture(event.pointerId); };
  canvas.onpointerup = canvas.onpointercancel = () => { held = null; };
  canvas.ondblclick = () => { turn = new DOMMatrix(); redraw(); };
  canvas.onpointermove = (event) => {
    if (!held) return;
    const x = event.clientX - held.clientX, y = event.clientY - held.clientY;
    turn = new DOMMatrix().rotateAxisAngle(y, x, 0, Math.hypot(x, y) / 2).multiply(turn);
    held = event;
    redraw();
  };

  return (share) => {
    const choice = choices[select ? select.selectedIndex : 0], count = choice.captions.length;
    const context = canvas.getContext("2d"), { width, height } = canvas;
    const points = between(choice.points, count, share), shades = between(choice.shades, count, share);
    const zoom = Math.min(width / 2.1, height / Math.max(1.3, 1.12 * data.extent[1])) / 32767;
    for (let k = 0; k < points.length; k += 3) {
      const { x, y, z } = turn.transformPoint({ x: points[k], y: points[k + 1], z: points[k + 2] });
      points.set([width / 2 + zoom * x, height / 2 - zoom * y, zoom * z], k);
    }
    fillTriangles(context, points, shades, choice.colours, triangles);
    strokeCells(context, points, shades, choice.colours, segments, 2);
    strokeCells(context, points, shades, choice.colours, dots, 1);

    const [low, bar, high, title] = figure.querySelector(".legend").children;
    const stops = Array.from({ length: 18 }, (_, k) => `rgb(${choice.colours.subarray(45 * k, 45 * k + 3).join()})`);
    bar.style.background = `linear-gradient(to right, ${stops.join()})`;
    [low.textContent, high.textContent, title.textContent] = [...choice.ends, choice.title];
    return choice.captions[Math.round(share * (count - 1))];
  };
}
