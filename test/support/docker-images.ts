// Builds the real Dockerfile, on base images that are made here from Debian's packages.
import { execFile } from "node:child_process";
import { cpSync, existsSync, realpathSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { findProgram } from "./prerequisites.ts";
import { makeDirectory, repository } from "./server.ts";

const run = promisify(execFile);

export const IMAGE = "redoubt-test/redoubt";
/** The Dockerfile's build arguments. */
export const BASE_IMAGES = { RUNTIME_IMAGE: "redoubt-test/debian", BUILD_IMAGE: "redoubt-test/node" };
/** What a Compose file needs to build from them. */
export const COMPOSE_BUILD = { network: "host", args: BASE_IMAGES };

const CA_BUNDLE = "/etc/ssl/certs/ca-certificates.crt";
const APT_SOURCES = "/etc/apt/sources.list.d/debian.sources";

/** Stands for debian:bookworm-slim. It uses the host's mirror, and trusts the host's CAs. */
async function makeDebianImage(cli) {
  const archive = join(makeDirectory(), "debian.tar");
  await run("mmdebstrap", [
    ...["--quiet", "--variant=minbase", '--customize-hook=mkdir -p "$1/etc/ssl/certs"'],
    ...[`--customize-hook=upload ${CA_BUNDLE} ${CA_BUNDLE}`, "bookworm", archive],
    ...(existsSync(APT_SOURCES) ? [APT_SOURCES] : []),
  ]);
  await cli("import", archive, BASE_IMAGES.RUNTIME_IMAGE);
}

/** Stands for node:bookworm-slim, with this Node and the host's npm and registry. */
async function makeNodeImage(cli) {
  const context = makeDirectory();
  cpSync(process.execPath, join(context, "node"));
  cpSync(join(realpathSync(findProgram("npm")), "../.."), join(context, "npm"), { recursive: true });
  const { stdout: registry } = await run("npm", ["config", "get", "registry"]);
  writeFileSync(
    join(context, "Dockerfile"),
    `FROM ${BASE_IMAGES.RUNTIME_IMAGE}
     COPY node /usr/local/bin/node
     COPY npm /usr/local/lib/node_modules/npm
     RUN ln -s ../lib/node_modules/npm/bin/npm-cli.js /usr/local/bin/npm
     ENV npm_config_registry=${registry.trim()} npm_config_cafile=${CA_BUNDLE} npm_config_audit=false`,
  );
  await cli("build", "--tag", BASE_IMAGES.BUILD_IMAGE, context);
}

/** Through Docker's own client, because dockerode reads .dockerignore differently. */
function clientOf({ env }) {
  return (...args) =>
    run("docker", args, { env }).catch(({ message, stdout }) => Promise.reject(new Error(`${message}\n${stdout}`)));
}

export async function makeBaseImages(daemon) {
  const { api, openHostNetwork } = daemon;
  const cli = clientOf(daemon);
  const tags = (await api.listImages()).flatMap(({ RepoTags }) => RepoTags ?? []);
  if (!tags.includes(`${BASE_IMAGES.RUNTIME_IMAGE}:latest`)) await makeDebianImage(cli);
  if (!tags.includes(`${BASE_IMAGES.BUILD_IMAGE}:latest`)) await makeNodeImage(cli);
  await openHostNetwork(BASE_IMAGES.RUNTIME_IMAGE);
}

export async function buildImage(daemon) {
  await makeBaseImages(daemon);
  const cli = clientOf(daemon);
  const bases = Object.entries(BASE_IMAGES).map(([name, image]) => `--build-arg=${name}=${image}`);
  await cli("build", "--force-rm", "--network=host", ...bases, "--tag", IMAGE, repository);
}
