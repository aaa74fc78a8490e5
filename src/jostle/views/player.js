// Draws the frames that player.py packs: an orthographic view on a 2D canvas, from back to front.
(() => {
  "use strict";
  const byId = (id) => document.getElementById(id);
  const scene = JSON.parse(byId("scene").textContent);
  const canvas = byId("view"), slider = byId("frame"), cut = byId("cut");
  const pen = canvas.getContext("2d");
  const SHADES = 8, SMALLEST = 1.4, FRAME_MS = 90, TURN = 2 * Math.PI;
  const middle = scene.size.map((side) => side / 2);
  const hidden = new Set(), sprites = new Map();
  const home = () => {
    const [azimuth, elevation] = (scene.flat ? [0, 90] : scene.view).map((a) => (a * TURN) / 360);
    return { azimuth, elevation, zoom: 1, x: 0, y: 0 };
  };
  let view = home(), timer = null, pending = false;

  const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
  const plus = (a, b) => [a[0] + b[0], a[1] + b[1], a[2] + b[2]];
  const minus = (a, b) => [a[0] - b[0], a[1] - b[1], a[2] - b[2]];

  function wordsOf(frame) {
    if (typeof frame.words === "string") {
      frame.words = new Uint16Array(Uint8Array.from(atob(frame.words), (c) => c.charCodeAt(0)).buffer);
    }
    return frame.words;
  }

  // Rightwards, upwards and towards the eye.
  function axesOf({ azimuth, elevation }) {
    const [sa, ca] = [Math.sin(azimuth), Math.cos(azimuth)];
    const [se, ce] = [Math.sin(elevation), Math.cos(elevation)];
    return [[ca, sa, 0], [-sa * se, ca * se, ce], [sa * ce, -ca * ce, se]];
  }

  function camera() {
    const reach = (axis) => dot(axis.map(Math.abs), middle);
    const [right, up, towards] = axesOf(view), [wide, tall] = axesOf(home()).map(reach);
    const scale = 0.48 * view.zoom * Math.min(canvas.width / wide, canvas.height / tall);
    const x = canvas.width / 2 + view.x * scale, y = canvas.height / 2 + view.y * scale;
    const see = (point) => {
      const offset = minus(point, middle);
      return [x + scale * dot(offset, right), y - scale * dot(offset, up), dot(offset, towards)];
    };
    return { see, scale, towards, deep: reach(towards) || 1 };
  }

  // A colour made darker or lighter, then faded with distance.
  function tint(colour, light, shade) {
    const haze = 0.55 * (1 - shade / (SHADES - 1)) ** 1.6;
    return `rgb(${[1, 3, 5].map((at) => {
      const part = parseInt(colour.slice(at, at + 2), 16);
      const lit = light < 0 ? part * (1 + light) : part + (255 - part) * light;
      return Math.round(lit + (255 - lit) * haze);
    })})`;
  }

  function look(kind, shade, radius) {
    const key = kind * SHADES + shade;
    if (sprites.get(key)?.radius !== radius) {
      const half = Math.min(radius, 200), edge = Math.ceil(half) + 1, { colour } = scene.kinds[kind];
      const image = document.createElement("canvas"), brush = image.getContext("2d");
      image.width = image.height = 2 * edge;
      const ball = brush.createRadialGradient(edge - 0.35 * half, edge - 0.4 * half, 0, edge, edge, half);
      for (const [stop, light] of [[0, 0.55], [0.3, 0.12], [0.8, -0.18], [1, -0.45]]) {
        ball.addColorStop(stop, tint(colour, light, shade));
      }
      brush.fillStyle = ball;
      brush.arc(edge, edge, half, 0, TURN);
      brush.fill();
      sprites.set(key, { radius, image, edge: (edge * radius) / half, stick: tint(colour, -0.2, shade) });
    }
    return sprites.get(key);
  }

  // Andrew's monotone chain.
  function hull(points) {
    const side = (sorted) => {
      const chain = [];
      for (const c of sorted) {
        while (chain.length > 1) {
          const [a, b] = chain.slice(-2);
          if ((b[0] - a[0]) * (c[1] - a[1]) > (b[1] - a[1]) * (c[0] - a[0])) break;
          chain.pop();
        }
        chain.push(c);
      }
      return chain;
    };
    points.sort((a, b) => a[0] - b[0] || a[1] - b[1]);
    return [...side(points), ...side(points.reverse())];
  }

  function trace(points, colour, width) {
    pen.beginPath();
    for (const [x, y] of points) pen.lineTo(x, y);
    pen.strokeStyle = colour;
    pen.lineWidth = width;
    pen.stroke();
  }

  function drawRegion(region, centre, { see, scale }) {
    const seen = (points) => points.map((point) => see(plus(point, centre)));
    pen.setLineDash(region.solid ? [] : [5 * devicePixelRatio, 5 * devicePixelRatio]);
    for (const wire of region.wires) trace(seen(wire), region.colour + "99", devicePixelRatio);
    if (region.convex) trace(hull(seen(region.points)), region.colour, devicePixelRatio);
    pen.setLineDash([]);
    if (!region.convex || !region.solid) return;
    pen.fillStyle = region.colour + (region.normal ? "48" : "12");
    if (region.radius && !scene.flat && region.colour !== scene.colours.wall) {
      const [x, y] = see(centre), radius = region.radius * scale;
      pen.fillStyle = pen.createRadialGradient(x - 0.3 * radius, y - 0.35 * radius, 0, x, y, radius);
      pen.fillStyle.addColorStop(0, "#fdf6e4b0");
      pen.fillStyle.addColorStop(1, region.colour + "c0");
    }
    pen.fill();
  }

  function drawScaleBar(scale) {
    const ratio = devicePixelRatio, most = (130 * ratio * scene.step) / scale;
    const power = 10 ** Math.floor(Math.log10(most));
    const length = [5, 2, 1].find((times) => times * power <= most) * power;
    const x = 18 * ratio, y = canvas.height - 12 * ratio;
    pen.fillStyle = "#39424e";
    pen.fillRect(x, y, (length / scene.step) * scale, 2 * ratio);
    pen.font = `${12 * ratio}px system-ui, sans-serif`;
    pen.fillText(`${+length.toPrecision(1)} ${scene.units.length}`, x, y - 6 * ratio);
  }

  // Each item has a depth and draws itself. What a flat membrane hides is put behind all the rest.
  function itemsOf(frame, eye) {
    const { see, scale, towards, deep } = eye, words = wordsOf(frame), items = [];
    const front = cut && cut.value < 100 ? (cut.value / 50 - 1) * deep : Infinity;
    const sheets = scene.regions.flatMap(({ normal, solid }, n) => (normal && solid ? [[normal, frame.centres[n]]] : []));
    const hiddenBy = (point) =>
      sheets.filter(([normal, at]) => dot(minus(point, at), normal) * Math.sign(dot(normal, towards)) < -2).length;
    const layer = (point) => -4 * deep * hiddenBy(point);

    const balls = Array.from({ length: frame.count }, (_, row) => {
      const kind = words[4 * row], point = words.subarray(4 * row + 1, 4 * row + 4);
      const [x, y, z] = see(point);
      if (hidden.has(kind) || z > front) return null;
      const near = scene.flat ? 1 : (z + deep) / (Math.min(front, deep) + deep || 1);
      const shade = Math.max(0, Math.min(SHADES - 1, Math.floor(near * 1.2 * SHADES)));
      const radius = Math.max(scene.kinds[kind].radius * scale, SMALLEST * devicePixelRatio);
      const { image, edge, stick } = look(kind, shade, radius), depth = z + layer(point);
      items.push({ depth, draw: () => pen.drawImage(image, x - edge, y - edge, 2 * edge, 2 * edge) });
      return { point, x, y, depth, radius, stick };
    });
    // Each site draws its half of a stick, towards the nearest image of the other.
    for (let at = 4 * frame.count, pair = 0; at < words.length; at += 2, pair++) {
      const ends = [balls[words[at]], balls[words[at + 1]]], isBond = pair >= frame.links;
      if (!ends[0] || !ends[1]) continue;
      const width = 2 * scene.stick * (isBond ? 1.5 : 1) * Math.min(ends[0].radius, ends[1].radius);
      for (const [own, other] of [ends, [ends[1], ends[0]]]) {
        const half = minus(other.point, own.point).map((along, axis) => {
          const period = scene.period[axis];
          return (period ? along - period * Math.round(along / period) : along) / 2;
        });
        const line = [[own.x, own.y], see(plus(own.point, half))];
        const draw = () => trace(line, isBond ? scene.colours.bond : own.stick, width);
        items.push({ depth: own.depth + Math.min(dot(half, towards), 0) - 1, draw });
      }
    }
    scene.regions.forEach((region, n) => {
      const centre = frame.centres[n];
      const depth = layer(centre) + (region.normal || scene.flat || !region.convex ? -2 * deep : see(centre)[2]);
      items.push({ depth, draw: () => drawRegion(region, centre, eye) });
    });
    for (const wire of scene.wires) {
      const line = wire.map(see), inFront = line[0][2] + line[1][2] > 0.5 * deep;
      const draw = () => trace(line, scene.colours.wall + "88", devicePixelRatio);
      items.push({ depth: inFront ? deep : -1e9, draw });
    }
    return items.sort((a, b) => a.depth - b.depth);
  }

  function draw() {
    pending = false;
    canvas.width = Math.max(1, canvas.clientWidth * devicePixelRatio);
    canvas.height = Math.max(1, canvas.clientHeight * devicePixelRatio);
    pen.lineCap = "round";
    const frame = scene.frames[slider.value], eye = camera();
    for (const item of itemsOf(frame, eye)) item.draw();
    drawScaleBar(eye.scale);
    byId("clock").textContent = `t = ${+frame.time.toPrecision(6)} ${scene.units.time}`;
  }

  function redraw() {
    if (!pending) requestAnimationFrame(draw);
    pending = true;
  }

  function zoom(factor) {
    view.zoom = Math.min(200, Math.max(0.3, view.zoom * factor));
    redraw();
  }

  function drag(x, y, moves) {
    if (moves || scene.flat) {
      const cells = devicePixelRatio / camera().scale;
      view.x += x * cells;
      view.y += y * cells;
    } else {
      view.azimuth -= x / 150;
      view.elevation = Math.min(TURN / 4, Math.max(-TURN / 4, view.elevation + y / 150));
    }
    redraw();
  }

  function advance() {
    if (pending) return; // a slow machine plays slowly, and skips nothing
    slider.value = (+slider.value + 1) % scene.frames.length;
    redraw();
  }

  byId("play").onclick = ({ target }) => {
    timer = timer ? clearInterval(timer) : setInterval(advance, FRAME_MS);
    target.textContent = timer ? "Pause" : "Play";
  };
  byId("in").onclick = () => zoom(1.4);
  byId("out").onclick = () => zoom(1 / 1.4);
  slider.oninput = redraw;
  if (cut) cut.oninput = redraw;
  for (const button of document.querySelectorAll(".legend button")) {
    button.onclick = () => {
      const kind = +button.dataset.kind;
      if (!hidden.delete(kind)) hidden.add(kind);
      button.setAttribute("aria-pressed", !hidden.has(kind));
      redraw();
    };
  }
  let last = null;
  canvas.onpointerdown = (event) => {
    canvas.setPointerCapture(event.pointerId);
    last = event;
  };
  canvas.onpointermove = (event) => {
    if (!last) return;
    drag(event.clientX - last.clientX, event.clientY - last.clientY, event.shiftKey);
    last = event;
  };
  canvas.onpointerup = canvas.onpointercancel = () => (last = null);
  canvas.ondblclick = () => {
    view = home();
    redraw();
  };
  canvas.onwheel = (event) => {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    zoom(Math.exp(-Math.max(-50, Math.min(50, event.deltaY)) / 200));
  };
  canvas.onkeydown = (event) => {
    const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
    if (!step) return;
    event.preventDefault();
    drag(15 * step[0], 15 * step[1], event.shiftKey);
  };
  addEventListener("resize", redraw);
  draw();
})();
