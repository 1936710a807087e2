// A 3D view without WebGL: traces with x, y and z (up) are projected, and drawn as flat ones.
"use strict";

const FIRST_VIEW = { azimuth: 0.5, elevation: 0.5 };
const RADIANS_PER_PIXEL = 0.008;

function projectTraces(traces, { azimuth, elevation }) {
  const [cosA, sinA] = [Math.cos(azimuth), Math.sin(azimuth)];
  const [cosE, sinE] = [Math.cos(elevation), Math.sin(elevation)];
  return traces.map(({ x, y, z, ...style }) => ({
    ...style,
    x: x.map((_, i) => (x[i] === null ? null : cosA * x[i] + sinA * y[i])),
    y: x.map((_, i) => (x[i] === null ? null : sinE * (cosA * y[i] - sinA * x[i]) + cosE * z[i])),
  }));
}

function paddedRange(traces, key) {
  const values = traces.flatMap((trace) => trace[key]).filter((value) => value !== null);
  const low = values.reduce((a, b) => Math.min(a, b));
  const high = values.reduce((a, b) => Math.max(a, b));
  return [low - 0.04 * (high - low), high + 0.04 * (high - low)];
}

function drawOrbit(element, traces, layout) {
  let view = { ...FIRST_VIEW };
  let held = null;
  let waiting = false;

  function draw() {
    waiting = false;
    const flat = projectTraces(traces, view);
    const xaxis = { ...layout.xaxis, range: paddedRange(flat, "x") };
    const yaxis = { ...layout.yaxis, range: paddedRange(flat, "y") };
    return Plotly.react(element, flat, { ...layout, xaxis, yaxis }, { staticPlot: true, responsive: true });
  }

  function turnTo(azimuth, elevation) {
    view = { azimuth, elevation: Math.max(-Math.PI / 2, Math.min(Math.PI / 2, elevation)) };
    if (!waiting) requestAnimationFrame(draw);
    waiting = true;
  }

  element.addEventListener("pointerdown", (event) => {
    held = { x: event.clientX, y: event.clientY, ...view };
    element.setPointerCapture(event.pointerId);
  });
  element.addEventListener("pointermove", (event) => {
    if (!held) return;
    turnTo(
      held.azimuth - RADIANS_PER_PIXEL * (event.clientX - held.x),
      held.elevation + RADIANS_PER_PIXEL * (event.clientY - held.y),
    );
  });
  element.addEventListener("lostpointercapture", () => (held = null));
  element.addEventListener("dblclick", () => turnTo(FIRST_VIEW.azimuth, FIRST_VIEW.elevation));
  return draw();
}
