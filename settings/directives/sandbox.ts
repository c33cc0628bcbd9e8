import { constants } from "node:os";
import { syscallNumber } from "../../native/libseccomp.compat.ts";
import type { Arguments } from "../arguments.ts";
import { type Directive, directivesIn, setting } from "../directive.ts";
import { quoted, suggestion } from "../errors.ts";
import type { SandboxSettings, SeccompRule } from "../model.ts";
import { type PromiseName, promiseNames } from "../promises.ts";

const RULES = ["allow", "allow_arg", "allow_flag", "allow_mask", "deny", "deny_arg", "deny_flag", "deny_mask"] as const;
const errnos = new Map<string, number>(Object.entries(constants.errno));

/** OpenBSD's promises for what Linux does not have, or does not let a worker do. */
const FOREIGN_PROMISES = [
  "audio",
  "bpf",
  "disklabel",
  "drm",
  "pf",
  "settime",
  "tape",
  "unveil",
  "video",
  "vmm",
  "wroute",
];

function readPromise(args: Arguments): PromiseName[] {
  if (!FOREIGN_PROMISES.includes(args.next)) return [args.choice(promiseNames)];
  args.notice(`${quoted(args.word())} has no effect. It stands for no system calls on Linux`);
  return [];
}

export function readPromises(args: Arguments): PromiseName[] {
  return args.each(() => readPromise(args)).flat();
}

export function readUnveiled(args: Arguments): SandboxSettings["unveiled"][number] {
  return { ...args.path(), access: args.choice(["r", "rw"]) };
}

export function readSeccompRules(args: Arguments): SeccompRule[] {
  const [action, kind] = args.choice(RULES).split("_") as [string, "arg" | "flag" | "mask" | undefined];
  if (action === "allow" && !kind) return args.each(() => ({ syscall: readSyscall(args) }));
  const syscall = readSyscall(args);
  const test = kind && { kind, index: args.integer(0, 5), value: readValue(args) };
  return [{ syscall, test, errno: action === "deny" ? readErrno(args) : undefined }];
}

function readSyscall(args: Arguments): string {
  const name = args.word();
  return syscallNumber(name) === undefined ? args.fail(`${quoted(name)} is not a system call`) : name;
}

function readValue(args: Arguments): string {
  const word = args.word();
  const [, sign, digits] = /^(-?)(0x[\da-f]+|0[0-7]*|[1-9]\d*)$/i.exec(word) ?? [];
  const magnitude = digits === undefined ? undefined : BigInt(digits.replace(/^0(?=\d)/, "0o"));
  if (magnitude === undefined || magnitude >= 2n ** 64n) {
    return args.fail(`${quoted(word)} is not a 64-bit number, such as 2, -100, 0x80000 or 0100`);
  }
  return String(sign ? -magnitude : magnitude);
}

function readErrno(args: Arguments): number {
  const word = args.more ? args.word() : "EACCES";
  const errno = /^\d+$/.test(word) ? Number(word) : errnos.get(word);
  if (errno !== undefined && errno >= 1 && errno <= 4095) return errno;
  return args.fail(`${quoted(word)} is not an errno${suggestion(word, [...errnos.keys()])}`);
}

export const sandboxDirectives: Directive[] = [
  ...directivesIn("global", {
    privsep: {
      usage: "worker|keymgr|acme {",
      summary: "Sets the user and the root of one kind of process.",
      apply(args, settings, reader) {
        reader.open({ kind: "privsep", target: settings.privsep[args.choice(["worker", "keymgr", "acme"])] });
      },
    },
    pledge: {
      usage: "PROMISE...",
      summary: "Allows workers further groups of system calls, by OpenBSD's names. Repeatable.",
      apply: (args, { sandbox }) => sandbox.promises.push(...readPromises(args)),
    },
    unveil: {
      usage: "PATH r|rw",
      summary: "Lets workers read, or read and write, a file or all beneath a directory. Repeatable.",
      apply: (args, { sandbox }) => sandbox.unveiled.push(readUnveiled(args)),
    },
    data: {
      usage: "DIRECTORY",
      summary: "A directory that workers own and may write in. It is made if it is missing. Repeatable.",
      apply: (args, { sandbox }) => sandbox.unveiled.push({ ...args.solePath(), access: "rw", isData: true }),
    },
    seccomp: {
      usage: "allow|deny[_arg|_flag|_mask] CALL [INDEX VALUE] [ERRNO]",
      summary: "Adds a rule ahead of the workers' built-in filter. The first rule that matches wins. Repeatable.",
      apply: (args, { sandbox }) => sandbox.rules.push(...readSeccompRules(args)),
    },
    seccomp_tracing: setting(
      ["sandbox", "tracing"],
      "yes|no",
      (args) => args.flag(),
      "Logs the calls that no rule matches, and lets workers make them.",
    ),
  }),
  ...directivesIn("privsep", {
    root: {
      usage: "DIRECTORY",
      summary: "The directory that becomes the process's root.",
      apply(args, privsep) {
        privsep.root = args.solePath();
      },
    },
    runas: {
      usage: "USER|UID[:GID]",
      summary: "The user that the process becomes.",
      apply(args, privsep) {
        privsep.runas = { user: args.word(), at: args.at };
      },
    },
    skip: {
      usage: "chroot|runas",
      summary: "Only changes to the root directory, or keeps the user.",
      apply(args, privsep) {
        privsep[args.choice(["chroot", "runas"]) === "chroot" ? "skipChroot" : "skipRunas"] = true;
      },
    },
  }),
];
