import { redirect } from "@sveltejs/kit";

const tasks = [];

export function load({ url }) {
  return { tasks, origin: url.origin };
}

export const actions = {
  async default({ request }) {
    tasks.push((await request.formData()).get("task"));
    redirect(303, "/");
  },
};
