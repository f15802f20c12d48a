export { type ProxyOptions, serve as serveProxy } from "../../runtime/proxy/Proxy.ts"
