/** Where a download goes. A file is replaced only by a whole download. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as fs from "node:fs/promises"
import { dirname, join } from "node:path"
import type { InputError } from "../runtime/errors.ts"
import { temporaryName, unless } from "../runtime/node/FileLock.ts"
import { fileError } from "../runtime/node/Files.ts"
import * as Output from "./Output.ts"

/** Takes a body piece by piece. */
export interface Download {
  readonly write: (bytes: Uint8Array) => Effect.Effect<void, InputError | Output.OutputError>
  /** Says that the body is whole. */
  readonly commit: Effect.Effect<void, InputError>
}

/** To standard output. */
export const toOutput: Download = { write: Output.write, commit: Effect.void }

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
    return {
      write: (bytes) => attempt(() => file.writeFile(bytes)),
      commit: attempt(async () => {
        await file.close()
        if (partial) await fs.rename(partial, target)
      }),
    }
  })
