// The step of init's Dockerfile that keeps secrets out, run as the build runs it. test/applications has the real build.
import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { before, test } from "node:test";
import { succeed } from "../support/programs.ts";
import { makeDirectory, redoubt, repository, writeFiles } from "../support/server.ts";

const origin = makeDirectory({ "server.js": "", ".dockerignore": "conf\n" });
const read = (name) => readFileSync(join(origin, name), "utf8");
before(() => succeed([redoubt, "init", "server.js"], { cwd: origin }));

function check(files, prepare = () => {}) {
  const cwd = join(makeDirectory(), "app");
  writeFiles(cwd, files);
  prepare(cwd);
  const [, step] = /^COPY \. \.\n#.*\nRUN (\[.*\])$/m.exec(read("vendor/redoubt/Dockerfile"));
  const [program, ...args] = JSON.parse(step).map((word) => word.replace("/opt/redoubt", repository));
  return spawnSync(program, args, { cwd, encoding: "utf8", env: { PATH: process.env.PATH } });
}

test("init keeps conf/secrets from git and from the image, and lets the build see the configuration", () => {
  assert.match(read(".gitignore"), /^\/conf\/secrets\/$/m);
  assert.match(read(".dockerignore"), /^conf\/secrets\n!conf\/redoubt.conf$/m);
  assert.match(read("vendor/redoubt/Dockerfile"), /^RUN \["rm",.*"conf\/secrets"/m);
});

test("the build fails for each secret or key that would stay in the image", () => {
  const exposed = ["pay.key", "admin/token", "conf/site key.pem", "linked.key", "conf/eab", "conf/tsig", "mail.key"];
  const files = {
    ...Object.fromEntries(exposed.map((name) => [name, "value"])),
    "conf/redoubt.conf": `workers $UNSET
      secret PAY pay.key pay.test
      app admin {
        secret TOKEN "token" pay.test
        directory \${REDOUBT_APP:-.}/admin
      }
      include conf/*.conf`,
    "conf/site.conf": `certkey conf/site key.pem # comment
      certkey conf/link
      acme_external_account id \${EAB:-conf/eab}
      acme_dns_key conf/tsig`,
    "compose.yaml": `services:\n  redoubt:\n    secrets: [mail]\nsecrets:\n\n  mail:\n    file: "./mail.key" # comment\n`,
  };
  const { status, stderr } = check(files, (cwd) => symlinkSync("../linked.key", join(cwd, "conf/link")));
  const named = [...stderr.matchAll(/: \w+: (.*) would be copied into the image/g)].map(([, name]) => name);
  assert.deepEqual([status, named], [1, exposed]);
  assert.match(stderr, /^conf\/redoubt.conf:2: secret: .*; move it to conf\/secrets, or list it in .dockerignore$/m);
});

test("the build passes those that stay out, and warns of a path that it cannot know", () => {
  const { status, stderr } = check({
    "conf/secrets/pay": "value",
    "conf/certs/site.key": "value",
    "old.key": "value",
    "conf/redoubt.conf": `secret LATE $UNSET pay.test
      secret PAY conf/secrets/pay pay.test
      secret IGNORED ignored.key pay.test
      # secret OLD old.key pay.test
      certkey conf/certs/site.key
      ${read("conf/redoubt.conf")}`,
    "compose.yaml":
      "secrets:\n  pay: { file: conf/secrets/pay }\n  # file: old.key\nconfigs:\n  a:\n    file: old.key\n",
  });
  assert.match(stderr, /^conf\/redoubt.conf:1: cannot tell whether .*"UNSET" is not set.*\n$/);
  assert.equal(status, 0);
});

test("the build fails if it cannot see the configuration", () => {
  const { status, stderr } = check({ "server.js": "" });
  assert.match(stderr, /end .dockerignore with: !conf\/redoubt.conf/);
  assert.equal(status, 1);
});
