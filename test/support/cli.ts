import { spawn } from "node:child_process"
import { inject } from "vitest"

interface Options {
  input?: string | Uint8Array
  env?: Record<string, string>
  cwd?: string
}

/** Starts a program, with none of the caller's EFFECT_TOR_ variables. */
export const start = (program: string, args: ReadonlyArray<string>, { cwd, env, input }: Options = {}) => {
  const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith("EFFECT_TOR_"))
  const child = spawn(program, args, {
    cwd,
    env: { ...Object.fromEntries(inherited), ...env },
  })
  child.stdin.on("error", () => {}).end(input)
  const chunks: Array<Buffer> = []
  let stderr = ""
  child.stdout.on("data", (chunk) => chunks.push(chunk))
  child.stderr.on("data", (chunk) => (stderr += chunk))
  const done = new Promise<{ status: number | null; stdout: string; stderr: string; bytes: Buffer }>(
    (resolve) =>
      child.on("close", (status) => {
        const bytes = Buffer.concat(chunks)
        resolve({ status, stdout: bytes.toString(), stderr, bytes })
      }),
  )
  /** Waits until standard output matches. */
  const line = (pattern: RegExp) =>
    new Promise<RegExpExecArray>((resolve, reject) => {
      const look = () => {
        const match = pattern.exec(Buffer.concat(chunks).toString())
        if (match) resolve(match)
      }
      child.stdout.on("data", look)
      look()
      void done.then(() => reject(new Error(`It ended without printing ${pattern}: ${stderr}`)))
    })
  return { child, line, done }
}

/** Starts a TypeScript file in a process of its own. */
export const startScript = (script: string, args: ReadonlyArray<string>, options?: Options) =>
  start(process.execPath, ["--import", "tsx", script, ...args], options)

/** Starts the command line as it ships: the bundle that `bundle-cli.ts` made for this run. */
export const startCli = (args: ReadonlyArray<string>, options?: Options) =>
  start(process.execPath, [inject("cli"), ...args], options)

export const runCli = (args: ReadonlyArray<string>, options?: Options) => startCli(args, options).done
