import Image from "next/image";
import { sign } from "./actions";
import { SubmitButton } from "./submit-button";

export default function Page() {
  return (
    <main>
      <Image src="/photo.png" alt="A photo" width={300} height={200} />
      <form action={sign}>
        <label>
          Name <input name="name" />
        </label>
        <SubmitButton />
      </form>
    </main>
  );
}
