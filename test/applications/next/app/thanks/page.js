import { cookies } from "next/headers";

export default async function Page() {
  const guest = (await cookies()).get("guest")?.value;
  return <h1>{`Thank you, ${guest}`}</h1>;
}
