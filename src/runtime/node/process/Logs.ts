/** Effect's logs as plain lines, on standard error or in a file. Its own logger would use standard output. */
import * as Effect from "effect/Effect"
import * as FiberRef from "effect/FiberRef"
import * as HashSet from "effect/HashSet"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import { appendFileSync, closeSync, openSync, writeSync } from "node:fs"
import * as Printable from "../../../spec/Printable.ts"
import type { InputError } from "../../errors.ts"
import { fileError, reasonOf } from "../storage/Files.ts"

/** The least that a message must weigh to be logged. */
export type Level = "debug" | "info" | "warning" | "error" | "none"

const LEVELS: Readonly<Record<Level, LogLevel.LogLevel>> = {
  debug: LogLevel.Debug,
  info: LogLevel.Info,
  warning: LogLevel.Warning,
  error: LogLevel.Error,
  none: LogLevel.None,
}

type Write = (line: string) => void

const layerOf = (
  write: (line: string, level: LogLevel.LogLevel) => void,
  level: Level,
): Layer.Layer<never> => {
  const logger = Logger.make((entry) => write(Printable.line(Logger.logfmtLogger.log(entry)), entry.logLevel))
  return Layer.merge(
    Layer.scopedDiscard(
      Effect.locallyScoped(FiberRef.currentLoggers, HashSet.make(logger, Logger.tracerLogger)),
    ),
    Logger.minimumLogLevel(LEVELS[level]),
  )
}

/** Sends logs to `write` alone, one line at a time. */
export const layerTo = (write: Write, level: Level): Layer.Layer<never> =>
  layerOf((line) => write(line), level)

/**
 * Appends logs to a file that only this user can read. When it stops taking them, `fallback` is told once,
 * and gets the warnings and errors until the file takes lines again.
 */
export const layerFile = (path: string, level: Level, fallback: Write): Layer.Layer<never, InputError> =>
  Layer.unwrapScoped(
    Effect.gen(function* () {
      let [open, failing] = [true, false]
      const file = yield* Effect.acquireRelease(
        Effect.try({ try: () => openSync(path, "a", 0o600), catch: fileError("write the log file", path) }),
        (descriptor) => Effect.sync(() => ((open = false), closeSync(descriptor))),
      )
      const succeeds = (write: () => void): boolean => {
        try {
          if (open) write()
          failing = false
        } catch (cause) {
          if (!failing)
            fallback(
              `effect-tor: Could not write the log file ${path}: ${reasonOf(cause)}. Until that is mended, warnings and errors come here, and the rest is lost.`,
            )
          failing = true
        }
        return !failing
      }
      // Some files refuse even this, and need not wait for the first line to say so.
      succeeds(() => writeSync(file, ""))
      return layerOf((line, weight) => {
        // The line that failed may be there in part.
        const isWritten = succeeds(() => appendFileSync(file, `${failing ? "\n" : ""}${line}\n`))
        if (!isWritten && LogLevel.greaterThanEqual(weight, LogLevel.Warning)) fallback(line)
      }, level)
    }),
  )
