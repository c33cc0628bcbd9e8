<script setup>
const { shop } = useRuntimeConfig().public;
const { data: teas } = await useFetch("/api/teas");
</script>

<template>
  <h1>{{ shop }}</h1>
  <ul>
    <li v-for="tea in teas" :key="tea">{{ tea }}</li>
  </ul>
</template>
