"use client";

import { useEffect, useState } from "react";

export function SubmitButton() {
  const [isHydrated, setHydrated] = useState(false);
  useEffect(() => setHydrated(true), []);
  return (
    <button type="submit" disabled={!isHydrated}>
      Sign
    </button>
  );
}
