"use strict";

document.getElementById("copy")?.addEventListener("click", async (event) => {
  const secret = document.getElementById("secret");
  try {
    await navigator.clipboard.writeText(secret.value);
    event.target.textContent = "Copied";
  } catch {
    secret.select();
    event.target.textContent = "Now copy the selection";
  }
});

for (const button of document.querySelectorAll("[data-confirm]")) {
  button.addEventListener("click", (event) => {
    if (!confirm(button.dataset.confirm)) event.preventDefault();
  });
}
