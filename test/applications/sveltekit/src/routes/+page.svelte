<script>
const { data } = $props();
</script>

<h1>{data.origin}</h1>
<ul>
  {#each data.tasks as task}
    <li>{task}</li>
  {/each}
</ul>
<form method="post"><input name="task" /></form>
