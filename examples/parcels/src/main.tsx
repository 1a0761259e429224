import { StrictMode } from "react";
import { createRoot } from "react-dom/client";
import { App } from "./App.js";

void navigator.serviceWorker?.register("/offline.js");
createRoot(document.querySelector("#app")!).render(
  <StrictMode>
    <App />
  </StrictMode>,
);
