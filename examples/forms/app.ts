import { type Reply, type Request, reply } from "redoubt";

/** Each worker has its own. A real application would ask its database, which an async validator can. */
const booked = new Set<string>();

export function isFreeName(value: string): boolean {
  return value.length <= 40 && !booked.has(value);
}

export function book(req: Request): Reply {
  if (req.rejected.name === "invalid") return reply(409, "That name is too long, or has a booking already.\n");
  const booking = {
    name: req.param("name"),
    seats: req.param("seats", "uint16", { min: 1, max: 12, default: 2 }),
    extras: req.paramList("extra"),
  };
  booked.add(booking.name);
  return reply(201, booking);
}
