/** Programs, files and ports, for the launcher. A failure here is a defect: no test can go on. */
import * as Effect from "effect/Effect"
import { execFile } from "node:child_process"
import { accessSync, constants, mkdirSync, readFileSync, writeFileSync } from "node:fs"
import { createServer } from "node:net"
import { delimiter, dirname, join } from "node:path"

const POLL_MS = 250

export const onPath = (program: string) =>
  (process.env["PATH"] ?? "")
    .split(delimiter)
    .map((folder) => join(folder, program))
    .find((file) => {
      try {
        accessSync(file, constants.X_OK)
        return true
      } catch {
        return false
      }
    })

/** Runs a program to its end and gives what it printed. */
export const run = (program: string, args: ReadonlyArray<string>, cwd?: string, input?: string) =>
  Effect.async<string, Error>((resume, signal) => {
    const child = execFile(program, args, { cwd, signal }, (error, stdout) =>
      resume(error ? Effect.fail(error) : Effect.succeed(stdout)),
    )
    child.stdin!.on("error", () => {}).end(input)
  })

/** A file's text, or nothing while it does not exist. */
export const read = (...path: Array<string>) => {
  try {
    return readFileSync(join(...path), "utf8")
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "ENOENT") return ""
    throw error
  }
}

/** Writes a file in folders as private as tor wants them, and gives its path. */
export const write = (file: string, text: string) => {
  mkdirSync(dirname(file), { recursive: true, mode: 0o700 })
  writeFileSync(file, text, { mode: 0o600 })
  return file
}

/** Tries until there is a truthy result. Failures count as "not yet". */
export const eventually = <A, E, R>(what: string, attempt: Effect.Effect<A, E, R>, timeoutMs = 120_000) =>
  Effect.gen(function* () {
    for (;;) {
      const result = yield* Effect.orElseSucceed(attempt, () => undefined)
      if (result) return result
      yield* Effect.sleep(POLL_MS)
    }
  }).pipe(
    Effect.timeoutFail({ duration: timeoutMs, onTimeout: () => new Error(`Waited in vain for ${what}.`) }),
    Effect.orDie,
  )

export const canListen = (host: string, port: number) =>
  Effect.async<boolean>((resume) => {
    const server = createServer().on("error", () => resume(Effect.succeed(false)))
    server.listen({ host, port }, () => server.close(() => resume(Effect.succeed(true))))
  })

export const isRangeFree = (base: number, count: number) =>
  Effect.every(
    Array.from({ length: count }, (_, i) => base + i),
    (port) => canListen("127.0.0.1", port),
  )

/** Ranges of ports lie in these blocks, just below those that the system gives to outgoing connections. */
const BLOCKS = { from: 30_000, size: 110, count: 25 }

/** Listens on a port until this process ends, if it is free. */
const hold = (port: number) =>
  Effect.async<boolean>((resume) => {
    const server = createServer().on("error", () => resume(Effect.succeed(false)))
    server.unref().listen({ host: "127.0.0.1", port }, () => resume(Effect.succeed(true)))
  })

/** The start of `count` free ports. Holding the port before them keeps tests in other processes off their block. */
export const freeRange = (count: number) =>
  eventually(
    "a free range of ports",
    Effect.gen(function* () {
      if (count >= BLOCKS.size) return yield* Effect.dieMessage(`A block has no room for ${count} ports.`)
      const block = BLOCKS.from + BLOCKS.size * Math.floor(Math.random() * BLOCKS.count)
      return (yield* hold(block)) && (yield* isRangeFree(block + 1, count)) && block + 1
    }),
  ) as Effect.Effect<number>
