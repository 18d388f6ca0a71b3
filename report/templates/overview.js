// Sorting and searching. Without this script the grid is whole and in alphabetical order, and its years can be chosen.
(() => {
  "use strict";
  const grids = [...document.querySelectorAll("table.grid")].map((table) => ({
    headings: [...table.tHead.rows[0].cells],
    body: table.tBodies[0],
    rows: [...table.tBodies[0].rows],
  }));
  const plain = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase().trim();

  // Every period is sorted alike. Cells without a number come last in either direction.
  function sort(column, direction) {
    const sign = direction === "ascending" ? 1 : -1;
    for (const { headings, body, rows } of grids) {
      const keyed = rows.map((row, place) => ({ row, key: column ? Number(row.cells[column].dataset.order) : place }));
      keyed.sort((a, b) => Number.isNaN(a.key) - Number.isNaN(b.key) || sign * (a.key - b.key) || 0);
      body.append(...keyed.map(({ row }) => row));
      headings.forEach((heading) => heading.removeAttribute("aria-sort"));
      headings[column].setAttribute("aria-sort", direction);
    }
  }

  for (const { headings } of grids) {
    headings.forEach((heading, column) => {
      // Chromium does not print a real button in the headings that it repeats on each page.
      const button = Object.assign(heading.firstElementChild, { role: "button", tabIndex: 0 });
      button.addEventListener("keydown", (event) => {
        if (event.key !== "Enter" && event.key !== " ") return;
        event.preventDefault();
        button.click();
      });
      const [first, second] = column ? ["descending", "ascending"] : ["ascending", "descending"];
      button.addEventListener("click", () => sort(column, heading.getAttribute("aria-sort") === first ? second : first));
    });
  }

  const search = document.getElementById("search");
  search.hidden = false;
  search.addEventListener("input", () => {
    const wanted = plain(search.value);
    grids.forEach(({ rows }) => rows.forEach((row) => (row.hidden = !plain(row.cells[0].textContent).includes(wanted))));
    const { rows } = grids[0];
    const shown = rows.filter((row) => !row.hidden).length;
    document.getElementById("found").textContent = wanted ? `The search shows ${shown} of ${rows.length} hospitals.` : "";
  });
})();
