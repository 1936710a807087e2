// Draws each chart from the JSON that follows it, and lets pictures be enlarged.
"use strict";

// The buttons are listed because plotly's own choice includes one that uploads the chart.
const CHART_CONFIG = {
  responsive: true,
  displaylogo: false,
  showTips: false,
  modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
  toImageButtonOptions: { format: "svg" },
};

async function drawChart(element) {
  try {
    const { data, layout } = JSON.parse(element.nextElementSibling.textContent);
    if (element.classList.contains("orbit")) await drawOrbit(element, data, layout);
    else await Plotly.newPlot(element, data, layout, CHART_CONFIG);
    element.dataset.state = "drawn";
  } catch (error) {
    element.textContent = `This chart could not be drawn: ${error}`;
    element.dataset.state = "failed";
  }
}

document.querySelectorAll(".chart").forEach(drawChart);

for (const picture of document.querySelectorAll(".columns .picture")) {
  picture.addEventListener("click", () => {
    picture.closest("figure").classList.toggle("enlarged");
    picture.scrollIntoView({ block: "nearest" });
  });
}
