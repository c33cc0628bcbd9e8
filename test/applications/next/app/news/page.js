export const revalidate = 1;

export default function Page() {
  return <time>{Date.now()}</time>;
}
