import { getHeapSpaceStatistics, setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";

setFlagsFromString("--expose-gc");
const collect = runInNewContext("gc");

/** Heap and buffers after a full collection. Compiled code is left out, since it grows for minutes without any leak. */
export function liveBytes() {
  collect({ type: "major", execution: "sync", flavor: "last-resort" });
  const data = getHeapSpaceStatistics().filter(({ space_name }) => !/code|trusted/.test(space_name));
  return data.reduce((sum, { space_used_size }) => sum + space_used_size, process.memoryUsage().external);
}
