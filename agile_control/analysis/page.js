"use strict";
const { colours, figures } = JSON.parse(document.getElementById("figures").textContent);
const axis = { gridcolor: "#e9edf2", zerolinecolor: "#cbd5e1", automargin: true };
const template = {
  layout: {
    colorway: colours,
    font: { family: "system-ui, sans-serif", size: 12, color: "#334155" },
    margin: { l: 70, r: 16, t: 30, b: 36 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    xaxis: axis,
    yaxis: axis,
  },
};
// An allow-list, because plotly's own tool bar can offer to upload the chart.
const buttons = {
  flat: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
  solid: [["orbitRotation", "tableRotation", "pan3d", "resetCameraDefault3d", "toImage"]],
};
const linked = [];

function follow(source, change) {
  if (!Object.keys(change).some((key) => key.startsWith("xaxis."))) return;
  const range = source.layout.xaxis.range;
  for (const plot of linked) {
    if (String(plot.layout.xaxis.range) !== String(range)) {
      Plotly.update(plot, {}, { "xaxis.range": [...range] });
    }
  }
}

async function draw() {
  for (const [index, figure] of figures.entries()) {
    const plot = await Plotly.newPlot(
      `plot-${index}`,
      figure.data,
      { template, height: 340, ...figure.layout },
      {
        responsive: true,
        displaylogo: false,
        toImageButtonOptions: { format: figure.layout.scene ? "png" : "svg" },
        modeBarButtons: figure.layout.scene ? buttons.solid : buttons.flat,
      },
    );
    if (figure.linked) {
      linked.push(plot);
      plot.on("plotly_relayout", (change) => follow(plot, change));
    }
  }
  document.body.dataset.drawn = figures.length;
}

draw();
