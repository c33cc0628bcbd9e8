export interface Bar {
  label: string;
  ratio: number;
}

const ROW = 22;
const LEFT = 290;
const UNIT = 150;
const LONGEST = 3;

/** An SVG of ratios, with a line at 1. */
export function chart(bars: readonly Bar[]): string {
  const height = (bars.length + 2) * ROW;
  const rows = bars.map(({ label, ratio }, index) => {
    const y = (index + 1.5) * ROW;
    const width = Math.round(Math.min(ratio, LONGEST) * UNIT);
    return `<text x="${LEFT - 8}" y="${y + 12}" text-anchor="end">${label}</text>
<rect x="${LEFT}" y="${y}" width="${width}" height="15" fill="${ratio >= 1 ? "#2f7d5b" : "#c9772b"}"/>
<text x="${LEFT + Math.max(width, UNIT) + 6}" y="${y + 12}">${ratio.toFixed(2)}</text>`;
  });
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${LEFT + LONGEST * UNIT + 50}" height="${height}" font-family="sans-serif" font-size="13">
<title>Redoubt's requests per CPU-second, as a ratio to a peer's</title>
<rect width="100%" height="100%" fill="#fff"/>
<text x="${LEFT}" y="18" font-weight="bold">Requests per CPU-second; the peer is 1</text>
${rows.join("\n")}
<path d="M${LEFT + UNIT} ${ROW + 4}V${height - 8}" stroke="#222"/>
</svg>
`;
}
