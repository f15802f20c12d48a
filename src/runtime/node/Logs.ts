/** Effect's logs as plain lines, on standard error or in a file. Its own logger would use standard output. */
import * as Effect from "effect/Effect"
import * as FiberRef from "effect/FiberRef"
import * as HashSet from "effect/HashSet"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import { closeSync, openSync, writeSync } from "node:fs"
import type { InputError } from "../errors.ts"
import { fileError } from "./Files.ts"

/** The least that a message must weigh to be logged. */
export type Level = "debug" | "info" | "warning" | "error" | "none"

const LEVELS: Readonly<Record<Level, LogLevel.LogLevel>> = {
  debug: LogLevel.Debug,
  info: LogLevel.Info,
  warning: LogLevel.Warning,
  error: LogLevel.Error,
  none: LogLevel.None,
}

/** Sends logs to `write` alone, one line at a time. */
export const layerTo = (write: (line: string) => void, level: Level): Layer.Layer<never> =>
  Layer.merge(
    Layer.scopedDiscard(
      Effect.locallyScoped(
        FiberRef.currentLoggers,
        HashSet.make(Logger.map(Logger.logfmtLogger, write), Logger.tracerLogger),
      ),
    ),
    Logger.minimumLogLevel(LEVELS[level]),
  )

/** Appends logs to a file that only this user can read. */
export const layerFile = (path: string, level: Level): Layer.Layer<never, InputError> =>
  Layer.unwrapScoped(
    Effect.gen(function* () {
      let open = true
      const file = yield* Effect.acquireRelease(
        Effect.try({ try: () => openSync(path, "a", 0o600), catch: fileError("write the log file", path) }),
        (descriptor) => Effect.sync(() => ((open = false), closeSync(descriptor))),
      )
      return layerTo((line) => {
        try {
          if (open) writeSync(file, `${line}\n`)
        } catch {
          // A full disk must not break the fiber that logged.
        }
      }, level)
    }),
  )
