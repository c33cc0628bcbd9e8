// What a node makes of a peer that differs from it: in its release, its settings or its version.
import assert from "node:assert/strict";
import { test } from "node:test";
import { worksWith } from "../../ipc/cluster/software.ts";
import { mergeMetrics } from "../../processes/hub/metrics.ts";
import { Releases } from "../../processes/parent/cluster/releases.ts";
import { acceptSettings, withDefaultsNamed } from "../../processes/parent/cluster/settings-skew.ts";
import { sharedSettingsOf } from "../../processes/parent/cluster/shared-settings.ts";
import { defaultSettings } from "../../settings/defaults.ts";
import { newApp } from "../../settings/directives/apps.ts";
import { resolvePaths } from "../../settings/paths.ts";

test("nodes may differ by one minor release, from 0.2.0 on", () => {
  const agree = (pair) => worksWith(...pair.split(" ")) && worksWith(...pair.split(" ").reverse());
  const allowed = ["0.1.0 0.1.0", "0.2.0 0.2.9", "0.2.5 0.3.0", "0.9.0 0.10.0-rc.1", "1.0.0 1.1.0"];
  const refused = ["0.1.0 0.2.0", "0.1.0 0.1.1", "0.2.0 0.4.0", "0.2.0 1.2.0", "0.2.0 2.0.0", "0.2.0 next"];
  assert.deepEqual([...allowed, ...refused].filter(agree), allowed);
  assert.ok(worksWith("0.9.0", "1.0.0"));
});

/** As they arrive from a front of this release, after `change`. */
function accepted(change) {
  const settings = defaultSettings("/srv");
  resolvePaths(settings);
  const target = { kind: "handler", handler: { at: "", name: "hello" } };
  const routes = [{ at: "", match: "exact", path: "/", target, parameters: [], streamBody: false }];
  settings.domains.push({ at: "", pattern: "*", server: "main", clientVerifyDepth: 1, routes });
  settings.apps.push({ ...newApp("shop", ""), directory: { at: "", path: "/srv" } });
  settings.authentications.push({ at: "", name: "staff", type: "cookie", validator: "v" });
  const sent = JSON.parse(JSON.stringify(withDefaultsNamed(sharedSettingsOf(settings, []))));
  change(sent);
  return acceptSettings(sent);
}

test("a setting that a minion does not know is refused wherever it stands, even if it looks harmless", () => {
  assert.deepEqual(accepted(() => {}).notices, []);
  const places = ["", "http.", "websocket.", "sandbox.", "apps.0.", "apps.0.sandbox.", "authentications.0."];
  for (const place of [...places, "domains.0.", "domains.0.routes.0.", "domains.0.routes.0.target."]) {
    const add = (sent) => {
      const steps = place.split(".").slice(0, -1);
      steps.reduce((section, step) => section[step], sent).allowsAll = false;
    };
    assert.throws(() => accepted(add), new RegExp(`the front uses ${place}allowsAll, which`));
  }
  assert.throws(() => accepted((sent) => Object.assign(sent.authentications[0], { type: "passkey" })), /0.type/);
});

test("one that the front has left at its default, or does not know itself, is named in a warning", () => {
  const { shared, notices } = accepted((sent) => {
    sent.http.novelty = 1;
    sent.atDefault.push("http.novelty");
    delete sent.websocket.maxFrame;
    delete sent.apps[0].secrets;
  });
  assert.match(notices[0], /^this minion's Redoubt lacks http.novelty, so/);
  assert.match(notices[1], /^the front's Redoubt lacks apps.0.secrets, websocket.maxFrame, so/);
  assert.equal(shared.websocket.maxFrame, defaultSettings("/").websocket.maxFrame);
});

test("a minion runs the latest rollout, and neither a lost nor a rejoined front takes it back", () => {
  const releases = new Releases();
  const offer = (front, version, since, isRolledOut = false) => {
    releases.offer({ front, version, since, isRolledOut });
    return releases.wanted.version;
  };
  assert.equal(offer("a", "one", 10), "one");
  assert.equal(offer("b", "two", 20, true), "two");
  assert.equal(offer("c", "stale", 30), "two");
  releases.lose();
  assert.equal(offer("c", "stale", 30), "two");
  // The only front has restarted, on a clock that has been set back.
  releases.lose();
  assert.equal(offer("d", "three", 5), "three");
  assert.equal(offer("b", "two", 20, true), "two");
});

test("a trial ends in what served before it, and lasts while any front rolls it out", () => {
  const releases = new Releases();
  releases.offer({ front: "a", version: "broken", since: 1, isRolledOut: false });
  const begin = (front) => releases.beginTrial({ front, version: "new" }, { version: "old" });
  assert.deepEqual([begin("a"), begin("b")], [true, false]);
  releases.endTrial("a");
  assert.equal(releases.wanted.version, "new");
  releases.lose("b");
  assert.equal(releases.wanted.version, "old");
});

test("a minion's metrics cannot pass for the front's or another minion's, or break the page", () => {
  const page = `# HELP redoubt_workers Workers.
# TYPE redoubt_workers gauge
redoubt_workers 2
redoubt_workers{minion="b"} 9
redoubt_workers{a="1"b="2"} 9
redoubt_workers{a="1",a="2"} 9
redoubt_workers{a="} 9
redoubt_requests_total 9
# HELP redoubt_up Up.
# TYPE redoubt_up gauge
redoubt_up 9
`;
  const minions = ["a", "b"].map((name) => ({ name, software: "0.2.0", version: "v", workers: [1] }));
  const lines = mergeMetrics(minions, [page, page.repeat(20_000)], "v").split("\n");
  assert.deepEqual(
    lines.filter((line) => /^\w+_(workers|up|total)/.test(line)),
    ['redoubt_minion_up{minion="a"} 1', 'redoubt_minion_up{minion="b"} 0', 'redoubt_minion_workers{minion="a"} 2'],
  );
});
