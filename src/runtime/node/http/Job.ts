/** A request from when it is accepted until its handler has heard the last of it, over however many tries. */
import type { Handler, Request } from "./Exchange.ts"

export interface Job {
  readonly request: Request
  /** For each try. It passes on nothing once the job is over. */
  readonly handler: Handler
  tries: number
  readonly isOver: () => boolean
}

/** The caller can abort it at once, while it still waits for a connection. `onOver` is called once. */
export const make = (request: Request, given: Handler, onOver: () => void): Job => {
  let isOver = false
  let reason: Error | undefined
  let abortTry: ((reason: Error) => void) | undefined

  const last =
    <A extends ReadonlyArray<unknown>>(tell: (...all: A) => void) =>
    (...all: A): void => {
      if (isOver) return
      isOver = true
      onOver()
      tell(...all)
    }
  const handler: Handler = {
    ...given,
    onConnect: (abort) => (reason ? abort(reason) : (abortTry = abort)),
    onComplete: last(given.onComplete),
    onError: last(given.onError),
    ...(given.onUpgrade && { onUpgrade: last(given.onUpgrade) }),
  }
  const abort = (why: Error = new DOMException("The request was aborted.", "AbortError")): void => {
    if (isOver) return
    abortTry?.((reason = why))
    handler.onError((reason = why))
  }

  try {
    given.onConnect(abort)
  } catch (error) {
    abort(error as Error)
  }
  return { request, handler, tries: 0, isOver: () => isOver }
}
