export default defineEventHandler(async () => (await useStorage().getItem("teas")) ?? []);
