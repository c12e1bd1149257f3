<!-- Shows panels, redraws them in place, and gives the sums of the user who is pointed at or followed.
     The columns by type carry their sums with them. Actions on the map go to Python, which draws it again. -->
<template>
  <div class="tvws" @mousemove="onPoint" @mouseleave="onPoint" @keydown="onKey" @focusin="onFocus"></div>
</template>

<script>
module.exports = {
  mounted() {
    this.followed = null; // the data-user of a mark in the columns
    this.pointer = null; // the mouse's [x, y], while it is over the columns
    document.addEventListener("keydown", this.onEscape);
    document.addEventListener("click", this.onClick);
    this.draw();
  },
  destroyed() {
    document.removeEventListener("keydown", this.onEscape);
    document.removeEventListener("click", this.onClick);
    clearTimeout(this.mapTimer);
  },
  watch: {
    html() {
      this.draw();
    },
  },
  methods: {
    // Changes only the nodes that differ. Laying out all panels afresh would take longer than the rest of a redraw.
    patch(shown, wanted) {
      const old = [...shown.childNodes];
      const fresh = [...wanted.childNodes];
      old.slice(fresh.length).forEach((node) => node.remove());
      fresh.forEach((node, at) => {
        const kept = old[at];
        if (!kept) return shown.append(node);
        if (kept.isEqualNode(node)) return;
        if (kept.nodeName !== node.nodeName || !node.attributes) return kept.replaceWith(node);
        for (const name of kept.getAttributeNames()) if (!node.hasAttribute(name)) kept.removeAttribute(name);
        for (const { name, value } of node.attributes) if (kept.getAttribute(name) !== value) kept.setAttribute(name, value);
        this.patch(kept, node);
      });
    },
    draw() {
      const template = document.createElement("template");
      template.innerHTML = this.html;
      this.patch(this.$el, template.content);
      if (this.followed || this.pointer) this.showSums();
    },
    marks() {
      return [...this.$el.querySelectorAll("[data-user]")];
    },
    showSums() {
      const tip = this.$el.querySelector("#tip");
      if (!tip) return;
      this.$el.querySelector(".followed")?.classList.remove("followed");
      const followed = this.marks().find((mark) => mark.dataset.user === this.followed);
      followed?.classList.add("followed");
      const element = followed || (this.pointer && document.elementFromPoint(...this.pointer));
      const sums = element?.closest("[data-tip]")?.dataset.tip;
      const name = element?.closest("[data-user]")?.dataset.user;
      const text = [name, sums].filter(Boolean).join(". ");
      if (tip.textContent !== text) tip.textContent = text;
    },
    follow(mark) {
      this.followed = mark ? mark.dataset.user : null;
      this.showSums();
    },
    tellMap(action, point = null) {
      if (this.$el.querySelector(".sites")) this.on_map([action, point]);
    },
    // Where a mouse event is on the map, in the picture's own units, or null if it is elsewhere.
    pointOnMap(event) {
      const picture = event.target.closest(".sites svg");
      if (!picture) return null;
      const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(picture.getScreenCTM().inverse());
      return [x, y];
    },
    moveOnMap(point) {
      if (!point && !this.mapPoint) return;
      this.mapPoint = point;
      this.mapTimer ??= setTimeout(() => {
        this.mapTimer = null;
        this.tellMap("move", this.mapPoint);
      }, 40);
    },
    onPoint(event) {
      this.moveOnMap(this.pointOnMap(event));
      this.pointer = event.target.closest("#crowd") && event.type === "mousemove" ? [event.clientX, event.clientY] : null;
      this.showSums();
    },
    onClick(event) {
      if (!event.target.closest(".tvws section:not(#profit)")) return;
      this.follow(event.target.closest("[data-user]"));
      this.tellMap("click", this.pointOnMap(event));
    },
    onEscape(event) {
      if (event.key !== "Escape") return;
      this.pointer = null;
      this.follow(null);
      this.tellMap("release");
    },
    onFocus(event) {
      if (event.target.matches(".sites:focus-visible")) this.tellMap("focus");
      if (event.target.matches(".users-by-type:focus-visible") && !this.followed) this.follow(this.inOrder()[0]);
    },
    column(mark) {
      return Number(mark.closest("[data-column]").dataset.column);
    },
    // The marks by type, and within a type from the bottom row up.
    inOrder() {
      const placed = this.marks().map((mark) => {
        const { x, y, width, height } = mark.getBBox();
        return { mark, x: x + width / 2, y: y + height / 2, column: this.column(mark) };
      });
      placed.sort((a, b) => a.column - b.column || Math.trunc(b.y - a.y) || a.x - b.x);
      return placed.map(({ mark }) => mark);
    },
    onKey(event) {
      const forward = { ArrowUp: true, ArrowDown: false, PageUp: true, PageDown: false }[event.key];
      if (forward === undefined || !event.target.matches(".users-by-type, .sites")) return;
      event.preventDefault();
      if (event.target.matches(".sites")) return this.tellMap(event.key);
      const marks = forward ? this.inOrder() : this.inOrder().reverse();
      const at = marks.findIndex((mark) => mark.dataset.user === this.followed);
      const fits = (mark) => at < 0 || event.key.startsWith("Arrow") || this.column(mark) !== this.column(marks[at]);
      this.follow(marks.slice(at + 1).find(fits) || marks[0]);
    },
  },
};
</script>

<style id="tvws-panels">
/* Okabe and Ito's colors, as in results/figures/plotting.py. Text grows with the screen, as the pictures do. */
.tvws {
  --registered: #0072b2; --plan: #e69f00; --operator: #009e73; --users: #cc79a7; --warning: #d55e00;
  --ink: #1c1c1c; --dim: #5c5c5c; --rule: #dedede; --card: #fff;
  color: var(--ink); font-size: clamp(14px, 1vw, 19px); line-height: 1.35;
}
.theme--dark .tvws { --registered: #56b4e9; --ink: #f2f2f2; --dim: #b4b4b4; --rule: #424242; --card: #121212; }

.tvws section {
  display: flex; flex-direction: column; min-width: 0; padding: 0.35em 0.7em;
  border: 1px solid var(--rule); border-radius: 6px; background: var(--card); overflow-wrap: anywhere;
}
.tvws section p { margin: 0 0 0.4em; }
.tvws h3 { margin-bottom: 2px; font-size: 1.07em; font-weight: 500; }
.tvws small { display: block; color: var(--dim); font-size: 0.86em; }
.tvws section code { padding: 0; background: none; box-shadow: none; color: inherit; font: inherit; font-weight: 500; }
.tvws section code::before, .tvws section code::after { content: none; }
.tvws .dim { color: var(--dim); }
.tvws p.note { margin: 0; padding: 0.3em 0.6em; border-left: 4px solid var(--plan); font-weight: 500; overflow-wrap: anywhere; }
.tvws p.note.invalid { border-color: var(--warning); }

.tvws #status { flex-flow: row wrap; gap: 2px 1.7em; align-items: center; padding: 0; border: 0; line-height: 1.15; }
.tvws #status b { font-size: 1.35em; font-weight: 500; }
.tvws #sign { margin-left: auto; padding: 0.35em 0.8em; border: 2px solid var(--rule); border-radius: 6px; font-size: 1.2em; }
.tvws #sign.settled { border-color: #00694c; background: #00694c; color: #fff; }
.tvws #sign.apart { border-color: #555; background: #555; }
.tvws #sign.cut { border-color: var(--warning); }

.tvws .option {
  display: flex; justify-content: space-between; align-items: center; gap: 8px;
  margin-bottom: 4px; padding: 1px 0.6em; border: 2px solid var(--rule); border-radius: 6px;
}
.tvws .option b { font-size: 1.3em; white-space: nowrap; }
.tvws .option.taken { border-color: var(--ink); }
.tvws #others b { display: inline-block; }
.tvws .ending { padding-left: 8px; border-left: 4px solid var(--operator); }

.tvws .readout { position: relative; min-height: 4.3em; padding-top: 0.25em; border-top: 1px solid var(--rule); font-size: 0.9em; line-height: 1.3; }
/* In a low window, the sums stay in view. The mouse still reaches the marks behind them. */
.tvws .readout:has(#tip:not(:empty), #site:not(:empty)) { position: sticky; bottom: 0; background: var(--card); pointer-events: none; }
.tvws section .readout p { margin: 0; white-space: pre-line; }
.tvws #tip:not(:empty) + p, .tvws #crowd:not(:has(.followed)) .close { display: none; }
.tvws .close { position: absolute; top: 0; right: 0; padding: 0 0.3em; font-size: 1.5em; pointer-events: auto; }
.tvws #map .readout { min-height: 5.6em; }
.tvws #site { padding-right: 1em; }
.tvws :is(.users-by-type, .sites):not(:focus-visible) { outline: none; }

.tvws table { width: 100%; margin-top: 6px; border-collapse: collapse; font-size: 0.93em; text-align: right; overflow-wrap: normal; }
.tvws th { padding-left: 0.5em; color: var(--dim); font-weight: 400; }
.tvws td { padding: 2px 0 2px 0.5em; border-top: 1px solid var(--rule); }
.tvws th:first-child, .tvws td:first-child { padding-left: 0; text-align: left; }
.tvws #episodes td { white-space: nowrap; }
.tvws #episodes td:last-child { width: 35%; padding-left: 20px; text-align: left; white-space: normal; }
.tvws td small { display: inline; }
.tvws .scroll { max-height: 16em; overflow: auto; }

.tvws :is(.registered, .preferring, .belief) { --color: var(--registered); }
.tvws :is(.plan, .unregistered) { --color: var(--plan); }
.tvws .little-free { --color: color-mix(in srgb, #b0688f 30%, var(--card)); }
.tvws .nothing-free { --color: color-mix(in srgb, #b0688f 75%, var(--card)); }
.tvws .operator { --color: var(--operator); }
.tvws .users { --color: var(--users); }
.tvws .regret { --color: var(--warning); }
.tvws :is(.truth, .neither) { --color: #8a8a8a; }

.tvws section svg { display: block; width: 100%; }
.tvws text { fill: var(--ink); font-size: 13px; }
.tvws text:is(.dim, .sum) { fill: var(--dim); font-size: 11.5px; }
.tvws text.better { fill: var(--ink); font-weight: 700; }
.tvws .many text:is(.sum, .type) { font-size: 9.5px; }
.tvws section :is(rect, circle) { fill: var(--color); }
.tvws section svg .lane { fill: var(--dim); opacity: 0.11; }
.tvws section svg :is(.neither, .preferring) { fill: transparent; stroke: var(--color); stroke-width: 1.3; }
.tvws section svg .preferring { stroke-width: 2.2; stroke-dasharray: 3 1.5; }
.tvws section svg .wanting { fill: var(--ink); stroke: var(--card); stroke-width: 1; paint-order: stroke; pointer-events: none; }
.tvws section svg .acting { fill: none; stroke: var(--ink); stroke-width: 2.5; pointer-events: none; }
.tvws section svg .moved { fill: none; stroke: var(--operator); stroke-width: 2; pointer-events: none; }
.tvws section svg .followed { outline: 3px solid #c2007a; outline-offset: 1px; }
.tvws section svg .realized { stroke: var(--ink); }
.tvws #map path { stroke-width: inherit; }
.tvws #map path:is(.registered, .plan) { fill: var(--color); stroke: var(--card); }
.tvws #map path:is(.little-free, .nothing-free) { fill: var(--color); }
.tvws #map path.moved { stroke-width: 2; }
.tvws #map .faded { opacity: 0.4; }
.tvws #map .range { fill: var(--dim); fill-opacity: 0.1; stroke: var(--dim); stroke-dasharray: 5 3; }
.tvws #map .chosen { fill: none; stroke: #e0008c; stroke-width: 3; }
.tvws #map path.scale { fill: none; stroke: var(--ink); stroke-width: 1.5; }
.tvws .sites { cursor: crosshair; }
.tvws [data-user] { cursor: pointer; }
.tvws polyline { fill: none; stroke: var(--color); stroke-width: 2; stroke-linejoin: round; }
.tvws polyline.hypothetical { stroke-width: 1.5; }
.tvws polyline.expected { stroke-width: 1.3; stroke-dasharray: 4 3; }
.tvws svg .rule { stroke: var(--rule); stroke-width: 0.7; }
.tvws polyline.boundary { stroke: var(--dim); stroke-width: 0.7; }

.tvws .key { display: flex; flex-wrap: wrap; gap: 0 0.8em; font-size: 0.86em; }
.tvws .key i { display: inline-block; width: 0.9em; height: 0.9em; margin-right: 0.3em; background: var(--color); vertical-align: -1px; }
.tvws .key :is(.registered, .neither, .preferring, .acting, .moved, .dot) { border-radius: 50%; }
.tvws .key :is(.neither, .preferring) { border: 1.5px solid var(--color); background: none; }
.tvws .key .preferring { border: 2px dashed var(--color); }
.tvws .key .acting { border: 2.5px solid var(--ink); }
.tvws .key .moved { border: 2px solid var(--operator); }
.tvws .key .dot { border: 1px solid var(--ink); }
.tvws .key .wanting { background: var(--ink); clip-path: polygon(50% 10%, 100% 95%, 0 95%); }
.tvws .key .line { width: 1.1em; height: 3px; border-radius: 0; vertical-align: 3px; }
.tvws .key .expected { height: 0; border-top: 2px dashed var(--dim); }

/* In one of Mesa's tiles, a panel fills the tile, and its picture shrinks to fit. */
.vue-grid-item :has(.tvws), .vue-grid-item .tvws, .vue-grid-item .tvws section { height: 100%; }
.vue-grid-item .tvws section { overflow: auto; }
.vue-grid-item .tvws #status { align-content: start; }
.vue-grid-item .tvws :is(section > svg, .users-by-type, .sites) { min-height: 0; }
.vue-grid-item .tvws :is(.users-by-type, .sites) svg { height: 100%; }
</style>
