const answer = document.getElementById("answer");

try {
  const response = await fetch("about");
  if (!response.ok) throw new Error(`status ${response.status}`);
  answer.textContent = JSON.stringify(await response.json(), null, 2);
} catch (error) {
  answer.textContent = `No answer: ${error.message}`;
}
