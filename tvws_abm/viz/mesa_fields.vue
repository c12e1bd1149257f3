<!-- Closes Mesa's Model Parameters during Play. Solara sends keystrokes one at a time, and takes a field's text when one
     leaves the field. While Play keeps the page busy, that can be before the last keystrokes have come. -->
<template>
  <div hidden></div>
</template>

<script>
module.exports = {
  mounted() {
    this.observer = new MutationObserver(this.followPlay);
    this.observer.observe(document.body, { subtree: true, childList: true, characterData: true, attributeFilter: ["disabled"] });
  },
  destroyed() {
    this.observer.disconnect();
  },
  methods: {
    followPlay() {
      // Mesa tells nobody that it is playing, but its button then offers to pause.
      const buttons = [...document.querySelectorAll(".v-navigation-drawer button:enabled")];
      const isPlaying = buttons.some((button) => button.textContent.includes("❚❚"));
      for (const field of document.querySelectorAll(".v-navigation-drawer .v-text-field input")) {
        if (isPlaying) field.blur(); // which hands in its text
        field.toggleAttribute("disabled", isPlaying);
      }
    },
  },
};
</script>

<style id="tvws-mesa-fields">
.v-navigation-drawer .v-text-field:has(input:disabled) { opacity: 0.5; pointer-events: none; }
.v-navigation-drawer .v-card:has(.v-text-field input:disabled) .v-card__title::after {
  content: "pause to edit"; margin-left: auto; font-size: 12px; font-weight: 400;
}
</style>
