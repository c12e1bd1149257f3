<!-- The profit map, and the form in which one sets the prices. -->
<template>
  <section id="profit">
    <h3>Be the operator</h3>
    <div v-html="picture" @mousemove="onPoint" @mouseleave="place = null" @click="onClick"></div>
    <p v-if="place && pointed" id="pointed" v-text="pointed"></p>
    <p v-else id="pointed" class="dim" v-text="caption"></p>
    <form class="tvws-buttons" @submit.prevent="set_prices([reserved, fee, cutoff])">
      <v-text-field v-model="reserved" label="Your MHz" dense outlined hide-details></v-text-field>
      <v-text-field v-model="fee" label="Your fee" dense outlined hide-details></v-text-field>
      <v-text-field v-if="has_cutoff" v-model="cutoff" label="Your cutoff" dense outlined hide-details></v-text-field>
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
    return { reserved: "", fee: "", cutoff: "", place: null };
  },
  watch: {
    picked() {
      [this.reserved, this.fee, this.cutoff] = this.picked.texts;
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
