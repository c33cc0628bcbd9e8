// Only the threads load this module.
import type { TaskChannel } from "redoubt";

function isPrime(candidate: number): boolean {
  for (let divisor = 2; divisor * divisor <= candidate; divisor++) if (candidate % divisor === 0) return false;
  return candidate > 1;
}

function countBetween(from: number, to: number): number {
  let count = 0;
  for (let candidate = from; candidate < to; candidate++) if (isPrime(candidate)) count++;
  return count;
}

export function count(below: number): number {
  return countBetween(0, below);
}

export async function countAloud(below: number, channel: TaskChannel<{ percent: number }>): Promise<number> {
  const boundary = (percent: number): number => Math.floor((below * percent) / 100);
  let total = 0;
  for (let percent = 10; percent <= 100; percent += 10) {
    total += countBetween(boundary(percent - 10), boundary(percent));
    await channel.send({ percent });
  }
  return total;
}
