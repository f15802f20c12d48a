/** Where a download goes. A file is replaced only by a whole download. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as fs from "node:fs/promises"
import { dirname, join } from "node:path"
import { isatty } from "node:tty"
import type { InputError } from "../runtime/errors.ts"
import { temporaryName, unless } from "../runtime/node/storage/FileLock.ts"
import { fileError } from "../runtime/node/storage/Files.ts"
import { rename } from "../runtime/node/storage/FileSystem.ts"
import * as Bytes from "../spec/Bytes.ts"
import * as Printable from "../spec/Printable.ts"
import * as Output from "./Output.ts"

/** Takes a body piece by piece. */
export interface Download {
  readonly write: (bytes: Uint8Array) => Effect.Effect<void, InputError | Output.OutputError>
  /** Says that the body is whole. */
  readonly commit: Effect.Effect<void, InputError | Output.OutputError>
  readonly isTerminal: boolean
}

/** A terminal gets a body as UTF-8 text with its control characters escaped. Anything else gets each byte. */
const fitFor = (download: Download): Download => {
  if (!download.isTerminal) return download
  const decoder = new TextDecoder()
  let held = ""
  const show = (text: string) =>
    download.write(Bytes.fromUtf8(Printable.lines(text.replaceAll("\r\n", "\n"))))
  return {
    ...download,
    write: (bytes) =>
      Effect.suspend(() => {
        const text = held + decoder.decode(bytes, { stream: true })
        // Its LF may be in the next piece.
        held = text.endsWith("\r") ? "\r" : ""
        return show(text.slice(0, text.length - held.length))
      }),
    commit: Effect.zipRight(
      Effect.suspend(() => show(held + decoder.decode())),
      download.commit,
    ),
  }
}

/** To standard output. */
export const toOutput: Effect.Effect<Download> = Effect.sync(() =>
  fitFor({ write: Output.writeRaw, commit: Effect.void, isTerminal: process.stdout.isTTY === true }),
)

/** To a file, or straight into a device or a pipe. */
export const toFile = (path: string): Effect.Effect<Download, InputError, Scope.Scope> =>
  Effect.gen(function* () {
    const attempt = <A>(run: () => Promise<A>): Effect.Effect<A, InputError> =>
      Effect.tryPromise({ try: run, catch: fileError("write", path) })
    const existing = yield* attempt(() => fs.stat(path).catch(unless("ENOENT")))
    const target = existing?.isFile() ? yield* attempt(() => fs.realpath(path)) : path
    const partial = existing && !existing.isFile() ? undefined : join(dirname(target), temporaryName())
    const file = yield* Effect.acquireRelease(
      attempt(() => (partial ? fs.open(partial, "wx", existing?.mode) : fs.open(path, "w"))),
      (opened) =>
        Effect.ignore(
          attempt(() => opened.close().finally(() => partial && fs.rm(partial, { force: true }))),
        ),
    )
    return fitFor({
      isTerminal: isatty(file.fd),
      write: (bytes) => attempt(() => file.writeFile(bytes)),
      commit: attempt(async () => {
        await file.close()
        if (partial) await rename(partial, target)
      }),
    })
  })
