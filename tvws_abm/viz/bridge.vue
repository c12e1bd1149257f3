<!-- What has to happen in the browser: redrawing, keys, Play's timer, pointing at users, clicks on the map, and the address. -->
<template>
  <div class="part">
    <div ref="panels" class="part"></div>
    <div v-show="tip" id="tip" role="tooltip" :style="{ left: x + 'px', top: y + 'px' }" v-text="tip"></div>
  </div>
</template>

<script>
module.exports = {
  data() {
    return { tip: "", x: 0, y: 0, pinned: null };
  },
  mounted() {
    this.listeners = { keydown: this.onKey, keyup: this.onKey, mousemove: this.onPoint, click: this.onClick };
    for (const [name, listener] of Object.entries(this.listeners)) document.addEventListener(name, listener, true);
    this.draw();
  },
  destroyed() {
    for (const [name, listener] of Object.entries(this.listeners)) document.removeEventListener(name, listener, true);
    clearTimeout(this.timer);
  },
  watch: {
    drawn() {
      this.draw();
    },
  },
  methods: {
    // A step changes little, and laying all the panels out afresh would take longer than the rest of the redraw.
    patch(shown, wanted) {
      const old = [...shown.childNodes], fresh = [...wanted.childNodes];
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
      template.innerHTML = this.drawn.panels;
      this.patch(this.$refs.panels, template.content);
      clearTimeout(this.timer);
      if (this.drawn.wait) this.timer = setTimeout(() => this.tick(), this.drawn.wait);
      const search = this.drawn.query && "?" + this.drawn.query;
      if (location.search !== search) history.replaceState(history.state, "", location.pathname + search);
      // A tip must not outlive the figures that it quotes.
      setTimeout(() => this.show(this.pinned ? this.pinnedUser() : document.elementFromPoint(...(this.pointer || [0, 0]))));
    },
    pinnedUser() {
      return [...document.querySelectorAll("[data-user]")].find((mark) => mark.dataset.user === this.pinned);
    },
    show(element) {
      const holder = element && element.closest && element.closest("[data-tip]");
      this.tip = holder ? (element.dataset.user ? element.dataset.user + "\n" : "") + holder.dataset.tip : "";
      if (holder) {
        const box = element.getBoundingClientRect();
        this.x = Math.max(Math.min(box.left, innerWidth - 430), 4);
        this.y = box.bottom + 8;
      }
    },
    onPoint(event) {
      this.pointer = [event.clientX, event.clientY];
      if (!this.pinned) this.show(event.target);
    },
    onClick(event) {
      const target = event.target;
      if (!target.closest(".tvws-buttons")) {
        this.pinned = target.dataset.user || null;
        this.show(target);
      }
      if (target.id === "map") {
        const box = target.getBoundingClientRect();
        this.pick([(event.clientX - box.left) / box.width, (box.bottom - event.clientY) / box.height]);
      }
    },
    onKey(event) {
      const action = { " ": "play", ArrowRight: "step", ArrowLeft: "back" }[event.key];
      const typing = event.target.closest("input, textarea, [role=slider], [role=listbox]");
      if (!action || typing || event.ctrlKey || event.altKey || event.metaKey) return;
      event.preventDefault(); // or Space would also press the button that has the focus
      if (event.type === "keydown" && !(event.repeat && action === "play")) this.press(action);
    },
  },
};
</script>
