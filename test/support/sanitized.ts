// A copy of the installation whose native code runs under AddressSanitizer and UBSan, inside the usual sandbox.
import { execFile } from "node:child_process";
import { cpSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { makeDirectory, repository } from "./server.ts";

const run = promisify(execFile);
/** The check of vtables needs a pipe, and so reports a fault in any process that has run out of descriptors. */
const SANITIZERS = "-fsanitize=address,undefined -fno-sanitize=vptr -fno-sanitize-recover=all";
const COPIED = ["package.json", "base", "bin", "dist", "native", "ipc", "sandbox", "settings", "test"];

/** Resolves with the copy's directory. Whatever its bin/runtime or its launcher starts is sanitized. */
export async function buildSanitized() {
  const root = makeDirectory();
  for (const name of COPIED) cpSync(join(repository, name), join(root, name), { recursive: true });
  // Links to the files where the file system allows, since a sandbox does not follow one to the directory.
  const copyPackages = (flag) => run("cp", ["-a", flag, join(repository, "node_modules"), root]);
  await copyPackages("--link").catch(() => copyPackages("--remove-destination"));
  // Fortified calls would bypass the sanitizer's own checks of them.
  const CXXFLAGS = `${SANITIZERS} -O0 -g1 -U_FORTIFY_SOURCE -D_GLIBCXX_ASSERTIONS`;
  await run(join(root, "bin/build"), ["native"], { env: { ...process.env, CXXFLAGS, LDFLAGS: SANITIZERS } });

  // Node is not built with the sanitizer, which has to be loaded first. A wrapper says so, because keymgr and
  // acme inherit no environment. The search for leaks needs ptrace, which no child may use.
  const library = (await run(process.env.CXX ?? "c++", ["-print-file-name=libasan.so"])).stdout.trim();
  const settings = (prefix) =>
    `${prefix}LD_PRELOAD="${library} $${prefix}LD_PRELOAD" ${prefix}ASAN_OPTIONS=detect_leaks=0:disable_coredump=0 ${prefix}UBSAN_OPTIONS=print_stacktrace=1`;
  for (const [path, variables, program] of [
    ["bin/runtime", settings(""), process.execPath],
    // It passes on only the variables that have this prefix.
    ["dist/native/launcher", `${settings("")} ${settings("CHILD_")}`, join(root, "dist/native/launcher.real")],
  ]) {
    renameSync(join(root, path), join(root, `${path}.real`));
    writeFileSync(join(root, path), `#!/bin/sh\n${variables} exec "${program}" "$@"\n`, { mode: 0o755 });
  }
  return root;
}
