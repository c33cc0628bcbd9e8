export default defineEventHandler(async (event) => {
  const { name } = await readBody(event);
  const teas = (await useStorage().getItem<string[]>("teas")) ?? [];
  await useStorage().setItem("teas", [...teas, name]);
  setResponseStatus(event, 201);
  return { name };
});
