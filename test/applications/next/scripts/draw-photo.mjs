import { mkdirSync } from "node:fs";
import sharp from "sharp";

const noise = { type: "gaussian", mean: 128, sigma: 30 };
mkdirSync("public", { recursive: true });
await sharp({ create: { width: 1200, height: 800, channels: 3, background: "gray", noise } }).toFile(
  "public/photo.png",
);
