/** undici has two interfaces for the handler of a request. Node 20 to 24 call with the older, and undici 8 with the newer. */
import type { Duplex } from "node:stream"
import * as undici from "undici/index.js"
import type { Handler } from "./Exchange.ts"

type Given = undici.Dispatcher.DispatchHandler

const OLDER = [
  "onConnect",
  "onResponseStarted",
  "onHeaders",
  "onData",
  "onComplete",
  "onError",
  "onUpgrade",
  "onBodySent",
  "onRequestSent",
]

const fromOlder = (given: Given): Handler => {
  const methods = given as Record<string, ((...all: ReadonlyArray<unknown>) => unknown) | undefined>
  const bound = OLDER.map((name) => [name, (...all: ReadonlyArray<unknown>) => methods[name]?.(...all)])
  return Object.fromEntries(bound) as Handler
}

const fromNewer = (given: Given): Handler => {
  const { parseHeaders } = undici.util
  let abort: (reason: Error) => void = () => {}
  let resume = (): void => {}
  const controller = {
    aborted: false,
    paused: false,
    reason: null as Error | null,
    rawHeaders: [] as Array<Buffer>,
    rawTrailers: [] as Array<Buffer>,
    abort: (reason: Error): void => {
      if (controller.aborted) return
      Object.assign(controller, { aborted: true, reason })
      abort(reason)
    },
    pause: (): void => void (controller.paused = true),
    resume: (): void => {
      if (!controller.paused) return
      controller.paused = false
      resume()
    },
  }
  return {
    onConnect: (it) => ((abort = it), given.onRequestStart!(controller, {})),
    onUpgrade: (status, raw, socket: Duplex) =>
      given.onRequestUpgrade?.(controller, status, parseHeaders((controller.rawHeaders = raw)), socket),
    onHeaders: (status, raw, it, statusText) => {
      resume = it
      given.onResponseStart?.(controller, status, parseHeaders((controller.rawHeaders = raw)), statusText)
      return !controller.paused
    },
    onData: (chunk) => (given.onResponseData?.(controller, chunk), !controller.paused),
    onComplete: (raw) => given.onResponseEnd?.(controller, parseHeaders((controller.rawTrailers = raw))),
    onError: (error) => given.onResponseError?.(controller, error),
  }
}

/** Either kind of handler as ours. */
export const adapt = (given: Given): Handler => (given.onRequestStart ? fromNewer(given) : fromOlder(given))
