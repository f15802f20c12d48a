/** The one way to start a tor: as a child that ends with its Scope, and with us if we are killed. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import type * as Scope from "effect/Scope"
import { type ChildProcess, spawn } from "node:child_process"
import { constants } from "node:fs"
import { access, mkdtemp, rm, stat, writeFile } from "node:fs/promises"
import type * as net from "node:net"
import { tmpdir } from "node:os"
import * as path from "node:path"
import { createInterface } from "node:readline"
import { quote } from "../../../spec/control/Arguments.ts"
import { LaunchError } from "../../control/errors.ts"
import type { Socket } from "../../services/Network.ts"
import { wrap } from "../net/NodeSocket.ts"

/** Where packages put tor, for a PATH that leaves these out. */
const USUAL_FOLDERS = ["/usr/bin", "/usr/sbin", "/usr/local/bin", "/usr/local/sbin", "/opt/homebrew/bin"]
/** How long tor has to save its state after SIGTERM. */
const STOP_TIMEOUT_MS = 10_000
/** How many of tor's last warnings explain a failure. */
const KEPT_WARNINGS = 6

/** How to start the process. */
export interface Options {
  /** A path, or a name to look for. */
  readonly binary?: string | undefined
  readonly dataDirectory?: string | undefined
  /** An existing torrc, or the text of one. */
  readonly torrc: { readonly file: string } | { readonly text: string }
}

/** A running tor. */
export interface TorProcess {
  readonly pid: number
  /** A control connection that needs no authentication. Tor exits when it closes. */
  readonly owner: Socket
  /** Waits for the process to end, and says why it did. */
  readonly exited: Effect.Effect<LaunchError>
  /** Tor's last warnings, as one text. */
  readonly warnings: () => string
}

const isProgram = async (file: string): Promise<boolean> => {
  try {
    await access(file, constants.X_OK)
    return (await stat(file)).isFile()
  } catch {
    return false
  }
}

/** The path of a program: as given if it has a slash, or else from PATH and the usual folders. */
export const find = (name: string = "tor"): Effect.Effect<string, LaunchError> =>
  Effect.gen(function* () {
    // A relative entry of PATH would run whatever the current folder holds.
    const folders = [...(process.env["PATH"] ?? "").split(path.delimiter), ...USUAL_FOLDERS]
    const candidates = name.includes(path.sep)
      ? [path.resolve(name)]
      : folders.filter(path.isAbsolute).map((folder) => path.join(folder, name))
    for (const file of candidates) if (yield* Effect.promise(() => isProgram(file))) return file
    return yield* new LaunchError({
      reason: "notFound",
      message: `Found no program "${name}": install tor (apt install tor, brew install tor) or give its path.`,
    })
  })

const systemError = (cause: unknown): LaunchError =>
  new LaunchError({ reason: "system", message: `Could not start tor: ${(cause as Error).message}.`, cause })

const attempt = <A>(run: () => Promise<A>): Effect.Effect<A, LaunchError> =>
  Effect.tryPromise({ try: run, catch: systemError })

/** Ours go in the defaults file: the torrc overrides them, and the machine's own are not read. */
const DEFAULTS = "SocksPort auto\nControlPort auto\nCookieAuthentication 1\n"

const commandLine = (options: Options): Effect.Effect<Array<string>, LaunchError, Scope.Scope> =>
  Effect.gen(function* () {
    const folder = yield* Effect.acquireRelease(
      attempt(() => mkdtemp(path.join(tmpdir(), "effect-tor-"))),
      (made) => Effect.promise(() => rm(made, { recursive: true, force: true })),
    )
    const write = (name: string, text: string): Effect.Effect<string, LaunchError> => {
      const file = path.join(folder, name)
      return Effect.as(
        attempt(() => writeFile(file, text, { mode: 0o600 })),
        file,
      )
    }
    const { torrc } = options
    const temporary = path.join(folder, "data")
    // LOADCONF drops the defaults and cannot move the folder, so the command line has it, unless a torrc may.
    const isOurs = "text" in torrc && !/^DataDirectory /im.test(torrc.text)
    const dataDirectory = options.dataDirectory ?? (isOurs ? temporary : undefined)
    return [
      ["--defaults-torrc", yield* write("defaults", `${DEFAULTS}DataDirectory ${quote(temporary)}\n`)],
      ["-f", "file" in torrc ? path.resolve(torrc.file) : yield* write("torrc", torrc.text)],
      dataDirectory === undefined ? [] : ["--DataDirectory", path.resolve(dataDirectory)],
      ["--RunAsDaemon", "0", "+Log", "warn stdout"],
      // The kernel closes our end however we die, and tor notices at once. With
      // __OwningControllerProcess it would look every 15 s.
      ["--__OwningControllerFD", "3"],
    ].flat()
  })

const watch = (child: ChildProcess, ended: Deferred.Deferred<LaunchError>): (() => string) => {
  let kept: Array<string> = []
  const keep = (text: string | undefined): void => {
    if (text && !text.startsWith("Reading config failed") && !text.startsWith("You are running Tor as root"))
      kept = [...kept, text].slice(-KEPT_WARNINGS)
  }
  createInterface(child.stdout!).on("line", (line) => keep(/ \[(?:warn|err)\] (.*)/.exec(line)?.[1]))
  createInterface(child.stderr!).on("line", keep)
  const warnings = (): string => kept.join(" | ")
  const end = (error: LaunchError): void => Deferred.unsafeDone(ended, Exit.succeed(error))
  const report = (): void => {
    const how = child.signalCode ? `on ${child.signalCode}` : `with status ${child.exitCode}`
    end(
      new LaunchError({
        reason: "exited",
        message: `Tor exited ${how}${kept.length > 0 ? `: ${warnings()}` : "."}`,
      }),
    )
  }
  child.on("error", (error) => end(systemError(error)))
  // Its last words may still be in the pipe.
  child.on("exit", () => (child.stdout!.closed ? report() : child.stdout!.once("close", report)))
  return warnings
}

/** Starts tor. Closing the Scope stops it, and then removes a temporary data directory. */
export const start = (options: Options): Effect.Effect<TorProcess, LaunchError, Scope.Scope> =>
  Effect.gen(function* () {
    if (process.platform === "win32") return yield* systemError(new Error("Windows is not supported"))
    const binary = yield* find(options.binary)
    const args = yield* commandLine(options)
    const ended = yield* Deferred.make<LaunchError>()
    const exited = Deferred.await(ended)
    const stop = (child: ChildProcess, signal: NodeJS.Signals): Effect.Effect<unknown> =>
      Effect.sync(() => child.kill(signal)).pipe(
        Effect.zipRight(Effect.interruptible(exited)),
        Effect.timeoutOption(STOP_TIMEOUT_MS),
      )
    const { child, warnings } = yield* Effect.acquireRelease(
      Effect.try({
        try: () => {
          const child = spawn(binary, args, { stdio: ["ignore", "pipe", "pipe", "pipe"] })
          return { child, warnings: watch(child, ended) }
        },
        catch: systemError,
      }),
      ({ child }) =>
        stop(child, "SIGTERM").pipe(
          Effect.zipRight(stop(child, "SIGKILL")),
          Effect.zipRight(Effect.sync(() => child.stdio.forEach((stream) => stream?.destroy()))),
        ),
    )
    if (child.pid === undefined) return yield* Effect.flatten(exited)
    return { pid: child.pid, owner: wrap(child.stdio[3] as net.Socket), exited, warnings }
  })
