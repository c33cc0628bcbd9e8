/** The worker that this code runs in. Ids count from 1, and survive restarts and reloads. */
export const worker: { readonly id: number; readonly count: number } = { id: 0, count: 0 };
