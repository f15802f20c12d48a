/**
 * Data goes to standard output; progress, notes and errors go to standard error. All text has its control
 * characters escaped here, also for a pipe, at whose end there may be a terminal.
 */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Printable from "../spec/Printable.ts"
import { TaggedError } from "../spec/TaggedError.ts"

/** Standard output takes no more. With `closed`, its reader has gone, which needs no message. */
export class OutputError extends TaggedError("OutputError")<{
  readonly message: string
  readonly closed: boolean
}> {}

const BAR_WIDTH = 24
const CLEAR_LINE = "\r\x1b[K"

// Each write learns of its own failure, and an "error" event with no listener would end the process.
process.stdout.on("error", () => {})
process.stderr.on("error", () => {})

let bar = ""
let showsProgress = true

const draw = (next: string): void => {
  if (next !== bar) process.stderr.write(CLEAR_LINE + (bar = next))
}

/** Text on one line, so that whoever wrote it cannot add a line of their own. */
export const printable: (text: string) => string = Printable.line

/** A size, for people. */
export const megabytes = (bytes: number): string => `${(bytes / 1e6).toFixed(1)} MB`

/** Writes to standard output as it is, and waits until it is taken. */
export const writeRaw = (data: Uint8Array | string): Effect.Effect<void, OutputError> =>
  Effect.async((resume) => {
    if (process.stdout.isTTY) draw("")
    process.stdout.write(data, (error?: NodeJS.ErrnoException | null) => {
      if (!error) return resume(Effect.void)
      const message = `Could not write the output: ${error.message}.`
      resume(Effect.fail(new OutputError({ message, closed: error.code === "EPIPE" })))
    })
  })

/** Writes text to standard output. JSON keeps its value. */
export const write = (text: string): Effect.Effect<void, OutputError> => writeRaw(Printable.lines(text))

/** Writes a line to standard output. */
export const line = (text: string): Effect.Effect<void, OutputError> => write(`${text}\n`)

/** Writes an empty line and a heading to standard output, in bold on a terminal. */
export const heading = (text: string): Effect.Effect<void, OutputError> =>
  process.stdout.isTTY && process.stdout.hasColors()
    ? writeRaw(`\n\x1b[1m${printable(text)}\x1b[22m\n`)
    : line(`\n${text}`)

/** Writes a line to standard error, in place of the progress bar. */
export const noteNow = (text: string): void => {
  draw("")
  process.stderr.write(`${Printable.lines(text)}\n`)
}

/** Writes a line to standard error, in place of the progress bar. */
export const note = (text: string): Effect.Effect<void> => Effect.sync(() => noteNow(text))

/** Shows how far a job is, from 0 to 1, if standard error is a terminal. */
export const progress = (label: string, fraction?: number): Effect.Effect<void> =>
  Effect.sync(() => {
    if (!showsProgress || !process.stderr.isTTY || process.env["TERM"] === "dumb") return
    const done = Math.min(1, Math.max(0, fraction ?? 0))
    const cells = "#".repeat(Math.round(done * BAR_WIDTH)).padEnd(BAR_WIDTH, "-")
    const gauge = fraction === undefined ? "" : `[${cells}] ${String(Math.floor(done * 100)).padStart(3)}% `
    draw((gauge + printable(label)).slice(0, (process.stderr.columns || 80) - 1))
  })

/** Shows no progress bar until the Scope closes. */
export const withoutProgress: Effect.Effect<void, never, Scope.Scope> = Effect.acquireRelease(
  Effect.sync(() => void (showsProgress = false)),
  () => Effect.sync(() => (showsProgress = true)),
)

/** Takes the progress bar away. */
export const clearProgress: Effect.Effect<void> = Effect.sync(() => draw(""))
