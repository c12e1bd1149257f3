<!-- What the page has to do in the browser: its keys, Play's timer, and its address. -->
<template>
  <div hidden></div>
</template>

<script>
module.exports = {
  mounted() {
    this.listeners = { keydown: this.onKey, click: this.onClick };
    for (const [name, listener] of Object.entries(this.listeners)) document.addEventListener(name, listener, true);
    this.showQuery();
  },
  destroyed() {
    for (const [name, listener] of Object.entries(this.listeners)) document.removeEventListener(name, listener, true);
    clearTimeout(this.timer);
  },
  watch: {
    next_move() {
      clearTimeout(this.timer);
      if (this.next_move) this.timer = setTimeout(() => this.tick(), this.next_move.wait);
    },
    query() {
      this.showQuery();
    },
  },
  methods: {
    showQuery() {
      const search = this.query && "?" + this.query;
      if (location.search !== search) history.replaceState(history.state, "", location.pathname + search);
    },
    // Space presses the button that has the focus. After a click with the mouse, it should play.
    onClick(event) {
      if (event.detail) event.target.closest("button")?.blur();
    },
    onKey(event) {
      const action = { " ": "play", ArrowRight: "step", ArrowLeft: "back" }[event.key];
      const typing = event.target.closest("input, textarea, [role=slider], [role=listbox]");
      const pressing = action === "play" && event.target.closest("button");
      if (!action || typing || pressing || event.ctrlKey || event.altKey || event.metaKey) return;
      event.preventDefault();
      if (!(event.repeat && action === "play")) this.press(action);
    },
  },
};
</script>
