<!-- The profit map, and the form in which one sets the prices. -->
<template>
  <section id="profit">
    <h3>Be the operator</h3>
    <div v-html="picture" @mousemove="onPoint" @mouseleave="place = null" @click="onClick"></div>
    <p v-if="place && pointed" id="pointed" v-text="pointed"></p>
    <p v-else id="pointed" class="dim" v-text="caption"></p>
    <form class="tvws-buttons" @submit.prevent="set_prices([reserved, fee, cutoff, flat])">
      <v-text-field v-model="reserved" label="MHz" aria-label="Your MHz" v-bind="look"></v-text-field>
      <v-text-field v-model="fee" label="Fee" aria-label="Your fee" v-bind="look"></v-text-field>
      <template v-if="prices_plans">
        <v-text-field v-model="cutoff" label="Cutoff" aria-label="Your cutoff" v-bind="look"></v-text-field>
        <span class="dim">or</span>
        <v-text-field v-model="flat" label="Flat price" aria-label="Your flat price" v-bind="look" class="wide"></v-text-field>
      </template>
      <v-btn type="submit" outlined :aria-disabled="String(!may_set)">Set prices</v-btn>
      <v-btn id="hand-back" outlined :aria-disabled="String(!by_hand)" @click="by_hand && hand_back()">
        Return control
      </v-btn>
    </form>
  </section>
</template>

<script>
module.exports = {
  data() {
    const look = { dense: true, outlined: true, hideDetails: true };
    return { reserved: "", fee: "", cutoff: "", flat: "", place: null, look };
  },
  watch: {
    picked() {
      [this.reserved, this.fee, this.cutoff, this.flat] = this.picked.texts;
    },
  },
  methods: {
    // Where a mouse event is, in the picture's own units. A mark counts too where it juts out over the map's edge.
    placeOf(event) {
      if (!event.target.matches("#surface, circle")) return null;
      const toPicture = event.target.closest("svg").getScreenCTM().inverse();
      const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(toPicture);
      return [x, y];
    },
    onPoint(event) {
      this.place = this.placeOf(event);
      this.timer ??= setTimeout(() => {
        this.timer = null;
        if (this.place) this.point(this.place);
      }, 40);
    },
    onClick(event) {
      const place = this.placeOf(event);
      if (place) this.pick(place);
    },
  },
};
</script>
