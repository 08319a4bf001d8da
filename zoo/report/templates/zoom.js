// Zooms and pans each group of plots, from its buttons and from the table of findings.
(() => {
  const groups = [...document.querySelectorAll("[data-range]")];

  function connect(group, range) {
    const [first, last] = range.bounds;
    const show = (middle, wantedWidth) => {
      const width = Math.min(Math.max(wantedWidth, range.min_interval), last - first);
      const start = Math.min(Math.max(middle - width / 2, first), last - width);
      range.setv({ start, end: start + width });
    };
    const formatPosition = (x) =>
      "timed" in group.dataset
        ? new Date(x).toISOString().slice(0, 19).replace("T", " ")
        : `row ${Math.max(1, Math.round(x)).toLocaleString("en")}`;
    const updateLabel = () => {
      const showsAll = range.end - range.start > 0.999 * (last - first);
      group.querySelector("output").textContent = showsAll
        ? "All rows"
        : `${formatPosition(range.start)} to ${formatPosition(range.end)}`;
    };
    range.change.connect(updateLabel);
    updateLabel();

    for (const button of group.querySelectorAll(".controls button")) {
      const { shift = 0, scale = 1 } = button.dataset;
      button.onclick = () => {
        const width = range.end - range.start;
        show(range.start + width * (0.5 + Number(shift)), width * Number(scale));
      };
    }
    group.ondblclick = (event) => event.target.closest("figure") && show(first, Infinity);

    // A page may hold several reports: a table belongs to the first plots that follow it.
    const follows = (a, b) => b.compareDocumentPosition(a) & Node.DOCUMENT_POSITION_FOLLOWING;
    for (const row of document.querySelectorAll("tr[data-start]")) {
      if (groups.find((other) => follows(other, row)) !== group) continue;
      row.onclick = (event) => {
        if (event.target.closest("a")) return;
        const [start, end] = [Number(row.dataset.start), Number(row.dataset.end)];
        const margin = Math.max((end - start) / 2, Number(group.dataset.margin));
        show((start + end) / 2, end - start + 2 * margin);
        document.querySelector("tr[aria-current]")?.removeAttribute("aria-current");
        row.setAttribute("aria-current", "true");
        const figure = group.querySelector(`[data-signal="${row.dataset.cause}"]`);
        (figure ?? group.querySelector("figure")).scrollIntoView({ block: "center" });
      };
    }
    group.dataset.ready = "";
  }

  // Bokeh builds its document some time after the page has loaded.
  function connectWhenBuilt() {
    const ranges = groups.map((group) => Bokeh.documents[0]?.get_model_by_id(group.dataset.range));
    if (ranges.every(Boolean)) groups.forEach((group, i) => connect(group, ranges[i]));
    else setTimeout(connectWhenBuilt, 30);
  }
  connectWhenBuilt();
})();
