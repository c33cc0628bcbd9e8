// The files that build a project's image and run it.
import { existsSync } from "node:fs";
import { isAbsolute, join, resolve } from "node:path";
import type { SiteFlags } from "../serve/flags.ts";
import { manifestIn } from "../serve/packages.ts";
import { DEFAULT_PORT, type Site } from "../serve/site.ts";
import { dockerfileFor, VENDOR_DIRECTORY, VENDORED_DOCKERFILE, VENDORED_PACKAGE } from "../vendor.ts";

const APP_DIRECTORY = "/srv/app";
/** Of what a server leaves in the project, and of what only this machine has. */
const NOT_IN_IMAGE = [".git", ".keymgr", "conf/certs", "conf/secrets", "redoubt.log", "redoubt.pid"];
const CHECK_SECRETS = ["/opt/redoubt/bin/runtime", "--no-warnings", "/opt/redoubt/deploy/image-secrets.ts"];

/** Why no image can be built from the project's directory alone, if none can. */
export function obstacleToImage({ libraries, environmentFiles, entry }: Site, project: string): string | undefined {
  const [outside] = [...libraries, ...environmentFiles.filter((file) => isAbsolute(file) || file.startsWith("../"))];
  if (outside) return `the app needs ${outside}, outside the project`;
  return entry.directory === project ? undefined : `the app runs in ${entry.directory}; run init there`;
}

export function dockerignoreLines(isNew: boolean): string[] {
  // The build reads the configuration, to see which files are secret.
  return isNew ? ["**/node_modules", ...NOT_IN_IMAGE] : [".keymgr", "conf/secrets", "!conf/redoubt.conf"];
}

export function dockerfileOf({ environmentFiles }: Site, project: string): string {
  const install = installCommand(project);
  const steps = install ? `RUN ${install}\nRUN npm run build --if-present\n` : "";
  // A .env may be written after init.
  const removed = new Set([...NOT_IN_IMAGE, "conf/redoubt.conf", VENDOR_DIRECTORY, ".env", ...environmentFiles]);
  return `${dockerfileFor(VENDORED_PACKAGE)}
# All above is Redoubt's image. From here on it is the application's.
FROM build AS application
# For packages that compile an addon.
RUN apt-get update && apt-get install -y --no-install-recommends make python3
# Redoubt's own Node installs and builds, so that addons fit the one that runs them.
RUN ln -s "$(dirname node_modules/node-linux-*/bin)" node
ENV PATH=/opt/redoubt/node/bin:$PATH npm_config_nodedir=/opt/redoubt/node
WORKDIR ${APP_DIRECTORY}
COPY . .
# Fails if a secret's file or a key lies anywhere but in these paths, which are removed below.
RUN ${JSON.stringify([...CHECK_SECRETS, ...removed])}
${steps}# Variables are mounted when it runs, and stay out of the image.
RUN ${JSON.stringify(["rm", "-rf", "--", ...removed])}
RUN chmod -R a+rX .

FROM redoubt
RUN rm -r ${APP_DIRECTORY}
COPY --from=application ${APP_DIRECTORY} ${APP_DIRECTORY}
`;
}

function installCommand(project: string): string | undefined {
  const has = (name: string): boolean => existsSync(join(project, name));
  const [, manager, version = "latest"] = /^(\w+)@([\w.-]+)/.exec(manifestIn(project).packageManager ?? "") ?? [];
  if (has("pnpm-lock.yaml")) return `npx --yes pnpm@${manager === "pnpm" ? version : "10"} install --frozen-lockfile`;
  if (has(".yarnrc.yml")) return "npx --yes corepack yarn install --immutable";
  if (has("yarn.lock")) return "npx --yes yarn@1 install --frozen-lockfile";
  if (has("package-lock.json") || has("npm-shrinkwrap.json")) return "npm ci";
  return has("package.json") ? "npm install" : undefined;
}

/** As Compose reads it back: YAML takes JSON's strings, and "$" would start a variable. */
function scalar(text: string): string {
  return /^[a-z./][\w./:-]*[\w.]$/i.test(text) ? text : JSON.stringify(text.replaceAll("$", "$$$$"));
}

function portsOf({ domains, host, port, httpPort }: SiteFlags): string[] {
  const address = host?.includes(":") ? `[${host}]` : host;
  if (domains.length === 0 || host) {
    const number = port ?? (domains.length > 0 ? "443" : DEFAULT_PORT);
    return [`\${REDOUBT_HOST:-${address ?? "127.0.0.1"}}:\${REDOUBT_PORT:-${number}}:${number}`];
  }
  return [port ?? "443", httpPort ?? "80"].map((number) => `${number}:${number}`);
}

export function composeFileOf({ data, caches, environmentFiles }: Site, flags: SiteFlags, command: string): string {
  const volumes = new Map([["keymgr", "/srv/.keymgr"]]);
  for (const path of [...data, ...caches]) {
    const name = path.replace(/[^a-z0-9]+/gi, "-").replace(/^-|-$/g, "");
    volumes.set(`data-${volumes.has(`data-${name}`) ? `${name}-${volumes.size}` : name}`, resolve(APP_DIRECTORY, path));
  }
  const [keymgr, ...others] = [...volumes].map(([name, path]) => `      - ${scalar(`${name}:${path}`)}\n`);
  // In the long form, a missing file is an error. In the short one, Docker would make a directory in its place.
  const files = environmentFiles.map(
    (file) => `      - type: bind
        source: ${scalar(`./${file}`)}
        target: ${scalar(join(APP_DIRECTORY, file))}
        read_only: true\n`,
  );
  return `# ${command} up --build
services:
  redoubt:
    build:
      context: .
      dockerfile: ${VENDORED_DOCKERFILE}
    restart: always
    ports:
${portsOf(flags)
  .map((mapping) => `      - "${mapping}"\n`)
  .join("")}    volumes:
      - ./conf:/srv/conf:ro
${files.join("")}      # Certificates and the ACME account. Back it up.
${keymgr}      # Each data line of conf/redoubt.conf needs a volume here, such as data-uploads:${APP_DIRECTORY}/uploads.
${others.join("")}    read_only: true
    tmpfs:
      - /tmp:mode=1777
    security_opt:
      - no-new-privileges:true
    cap_drop:
      - ALL
    # What it takes to hand over the data, and to jail and stop the children, which keep none of them.
    cap_add:
      - CHOWN
      - KILL
      - SETGID
      - SETUID
      - SYS_CHROOT

volumes:
${[...volumes.keys()].map((name) => `  ${name}:\n`).join("")}`;
}
