"use server";

import { cookies } from "next/headers";
import { redirect } from "next/navigation";

export async function sign(form) {
  (await cookies()).set("guest", form.get("name"), { secure: true });
  redirect("/thanks");
}
