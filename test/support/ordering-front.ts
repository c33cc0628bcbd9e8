import { obedientApp, siteWithApps } from "./apps.ts";
import { startFront } from "./cluster.ts";
import { startPebble, startRelay } from "./pebble.ts";

/** A front in production that orders shop.test from Pebble, and has the app `shop`. */
export async function startOrderingFront(t, options) {
  const validationPort = await startRelay(t, async () => (await starting).port());
  const pebble = await startPebble(t, { validationPort });
  const global = `deployment production\nacme_provider ${pebble.provider}\nacme_ca ca.pem`;
  const starting = startFront(t, {
    config: siteWithApps({ shop: "" }, { tls: true, domain: "shop.test", global, routes: "acme yes" }),
    files: { "shop/server.js": obedientApp("shop"), "ca.pem": pebble.ca },
    ...options,
  });
  return { front: await starting, pebble };
}
